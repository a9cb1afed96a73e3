// The card of the perturbed-law indices in the chosen cell.

import { shortcuts, whereabouts } from "./cell.js";
import { axis, isNarrow, literal, render, tint } from "./plotting.js";
import { robustnessOf } from "./selection.js";
import { caption, sentence } from "./text.js";

// Okabe and Ito's colours, which stay apart for readers with a colour deficiency.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];
const colourOf = (place) => COLOURS[place % COLOURS.length];

export function drawPli(panel, answer, field, selection, change) {
  panel.label(
    `Perturbed-law indices of quantile ${selection.order}`,
    caption(...whereabouts(field, selection, answer), "least and greatest over the laws at distance δ"),
  );
  if (!answer.covered) {
    panel.blank("The study's [robustness] table leaves out this cell or step.");
    return panel.annotate([], [shortcuts(robustnessOf(field), selection, change)]);
  }
  if (answer.empty) return panel.blank("No data yet.");
  const traces = answer.inputs.flatMap((input, place) => {
    const color = colourOf(place);
    const name = literal(input.name);
    const isWhole = ![...input.pli_min, ...input.pli_max].includes(null);
    return ["min", "max"].map((end) => ({
      name,
      x: [0, ...answer.deltas],
      y: [0, ...input[`pli_${end}`]], // the law at distance 0 is the declared one
      text: ["the declared law", ...input[`law_${end}`]].map(literal),
      mode: "lines+markers",
      line: { color, width: 2 },
      marker: { size: 5 },
      fill: end === "max" && isWhole ? "tonexty" : "none",
      fillcolor: tint(color, 0.06),
      hovertemplate: `<b>%{y:+.2%}</b> at δ = %{x}<br>${name} ~ %{text}<extra></extra>`,
    }));
  });
  render(panel.plot, traces, {
    height: isNarrow(panel.plot) ? 280 : 310,
    legend: answer.inputs.map(({ name }, place) => [name, colourOf(place), "line"]),
    hovermode: "closest",
    xaxis: axis("Fisher–Rao distance δ", { range: [0, 1.02 * answer.deltas.at(-1)] }),
    yaxis: axis("change of the quantile", { tickformat: "~%", zeroline: true, zerolinecolor: "#9aa3b2" }),
  });
  panel.annotate(answer.notes.map(sentence));
}
