// The card of the surrogate: a slider for each input, and the field that the fit predicts for them.

import { band } from "./curves.js";
import { element, write } from "./dom.js";
import { drawField, thinned } from "./picture.js";
import { BLUE, ORANGE, axis, tint } from "./plotting.js";
import { alongOf, doubts, emptiness, members, part, renderAlong } from "./shares.js";
import { caption, extent, nameOf, number, when, withUnits } from "./text.js";

/** A slider for each input, which moves through the percentiles 1 to 99 of its law. */
function showSliders(panel, { inputs }, chosen, change) {
  const holder = part(panel, "sliders", (made) => panel.card.querySelector(".head").after(made));
  if (holder.inputs !== inputs) {
    const slider = ({ name }) => {
      const input = element("input", { type: "range", min: 1, max: 99 });
      return element("label", { className: "slider" }, element("span", {}, `${name} `, element("b")), input);
    };
    holder.replaceChildren(...inputs.map(slider));
    holder.inputs = inputs;
  }
  const sliders = [...holder.querySelectorAll("input")];
  const showValues = () =>
    sliders.forEach((slider, place) => {
      const value = inputs[place].values[slider.valueAsNumber - 1];
      slider.ariaValueText = typeof value === "number" ? number(value) : String(value);
      write(slider.parentElement.querySelector("b"), slider.ariaValueText);
    });
  sliders.forEach((slider, place) => (slider.value = chosen?.[place] ?? 50));
  showValues();
  holder.oninput = () => {
    showValues();
    change({ percentiles: sliders.map((slider) => slider.valueAsNumber) });
  };
}

function drawPredictedMap(plot, answer, field, selection, change, options) {
  const { values, errors, span } = answer;
  if (selection.scale !== "log" || span[1] <= 0) {
    return drawField(plot, answer, field, selection, change, { ...options, span });
  }
  // On a logarithmic scale, the fit's ripple about 0 would look like a part of the field.
  const shown = { ...answer, values: values.map((own, place) => (own < 2 * errors[place] ? 0 : own)) };
  const labels = values.map((own) => number(own));
  const notes = drawField(plot, shown, field, selection, change, { ...options, span, labels });
  return [...notes, "Values under twice their expected error are drawn as 0."];
}

function drawPredictedCurve(plot, answer, field, selection, change, { title, cell, height }) {
  const { x, values, errors } = answer;
  const [range, error] = [tint(BLUE, 0.12), tint(ORANGE, 0.25)];
  const [lower, upper] = [-1, 1].map((side) => values.map((own, at) => own + side * errors[at]));
  const curve = {
    x,
    y: values,
    text: values.map((own, at) => `${number(own)} ± ${number(errors[at], 2)}`),
    mode: "lines",
    line: { color: ORANGE, width: 2 },
    hovertemplate: "%{text}<extra></extra>",
  };
  const legend = [
    ["prediction", ORANGE, "line"],
    ["expected error", error, "area"],
    ["range of the members", range, "area"],
  ];
  const traces = [curve, band(x, lower, upper, error), band(x, ...answer.members, range)];
  const along = alongOf(field, answer, selection, change, cell);
  renderAlong(plot, answer, traces, { height, legend, yaxis: axis(title) }, along);
  return [];
}

export function drawSurrogate(panel, answer, field, selection, change, panels) {
  const name = nameOf(field, selection);
  const word = field.kind === "scalar" ? "step" : "cell";
  panel.label(
    `${name}: what the fit predicts`,
    caption("move an input to see the response", word === "cell" && when(field, answer), members(answer)),
  );
  showSliders(panel, field.sensitivity, selection.percentiles, change);
  const [value, error] = answer.at_cell;
  const reading = `${number(value)} ± ${number(error, 2)} ${field.units}`.trim();
  const qualifiers = [thinned(answer, word), ...doubts(answer, word)];
  if (!answer.values.some(Number.isFinite) || answer.among === 1) {
    panel.blank(Number.isFinite(value) ? `${name} = ${reading}` : emptiness(answer, field.sensitivity));
    return panel.annotate(qualifiers, [Number.isFinite(value) && "± is the expected error."]);
  }
  const options = { title: withUnits(name, field.units), cell: panels.cell.answer, height: 340 };
  const draw = field.planes.length ? drawPredictedMap : drawPredictedCurve;
  const notes = draw(panel.plot, answer, field, selection, change, options);
  const where = field.cells > 1 ? `In cell ${selection.cell}` : `At step ${answer.step}`;
  const hints = [
    Number.isFinite(value) && `${where}: ${reading}.`,
    `The expected error is at most ${number(extent(answer.errors)[1], 2)} ${field.units}`.trim() + ".",
    ...notes,
  ];
  panel.annotate(qualifiers, [hints.filter(Boolean).join(" ")]);
}
