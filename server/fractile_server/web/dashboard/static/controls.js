// The selectors and sliders. They show a selection, and report changes to it.

import { byId, element, write } from "./dom.js";
import { hasSurface, scopeOf } from "./selection.js";

const shown = new Map();

/** Whether `key` differs from last time. Rebuilding a control needlessly would close it under the pointer. */
function changed(id, key) {
  const differs = shown.get(id) !== JSON.stringify(key);
  shown.set(id, JSON.stringify(key));
  return differs;
}

function offer(id, options, value, visible = true) {
  const select = byId(id);
  if (changed(id, options)) select.replaceChildren(...options.map(([key, text]) => new Option(text, key)));
  select.value = value ?? "";
  select.parentElement.hidden = !visible;
}

/** A box for any order or threshold, which a sketch can answer. The declared ones are suggested. */
function offerAny(key, declared, selection, visible, change) {
  const input = byId(`any-${key}`);
  if (changed(input.id, declared)) input.list.replaceChildren(...declared.map((value) => new Option(value)));
  input.value = selection[key] ?? "";
  input.parentElement.hidden = !visible;
  input.onchange = () => input.reportValidity() && change({ [key]: input.value });
}

const plain = (value) => [value, String(value)];

export function showFields(fields, chosen, change) {
  offer("field", fields.map(plain), chosen);
  byId("field").onchange = ({ target }) => change({ field: target.value });
}

export function showControls(field, selection, change) {
  const scope = scopeOf(field, selection.view);
  const { takes, any_order: isFree } = scope.statistics.find(({ name }) => name === selection.statistic);
  const slices = field.planes.map((plane, place) => [
    place,
    plane.map((axis) => field.axes[axis].name).join(" – "),
  ]);
  const planes = hasSurface(field) ? [["surface", "Surface"], ...(field.solid ? slices : [])] : slices;
  const views = [["", "All members"], ...field.views.map(({ name }) => plain(name))];
  const thresholds = field.thresholds.map((value) => [value, `${value} ${field.units}`]);
  offer(
    "statistic",
    scope.statistics.map(({ name, title }) => [name, title]),
    selection.statistic,
  );
  offer("component", field.components.map(plain), selection.component, field.components.length > 0);
  offer("order", field.orders.map(plain), selection.order, !isFree);
  offer("threshold", thresholds, selection.threshold, takes === "threshold" && !isFree);
  offerAny("order", field.orders, selection, isFree, change);
  offerAny("threshold", field.thresholds, selection, takes === "threshold" && isFree, change);
  offer("view", views, selection.view, views.length > 1);
  offer(
    "scale",
    [
      ["linear", "Linear"],
      ["log", "Log"],
    ],
    selection.scale,
    slices.length > 0,
  );
  offer("plane", planes, selection.plane, planes.length > 1);
  for (const id of ["component", "statistic", "order", "threshold", "view", "scale", "plane"]) {
    byId(id).onchange = ({ target }) => change({ [id]: target.value, ...(id === "plane" && { zoom: null }) });
  }

  const steps = scope.steps ?? field.steps;
  const slider = byId("step");
  slider.max = steps.length - 1;
  slider.value = steps.indexOf(selection.step);
  slider.ariaValueText = String(selection.step);
  slider.disabled = steps.length === 1;
  slider.parentElement.hidden = field.steps.length === 1;
  slider.oninput = () => change({ step: steps[slider.valueAsNumber] });
  write(byId("step-text"), String(selection.step));

  showCuts(field, selection, change);
  showTurn(selection, change);
  showIndices(field, selection, change);
  byId("unzoom").hidden = !selection.zoom;
  byId("unzoom").onclick = () => change({ zoom: null });
}

/** A slider for each axis that the plane leaves out. */
function showCuts(field, selection, change) {
  const plane = field.planes[selection.plane];
  const axes = plane ? field.long.filter((axis) => !plane.includes(axis)) : [];
  if (changed("cuts", [field.axes, axes])) {
    const slider = (axis) => {
      const { name, size } = field.axes[axis];
      const label = element(
        "span",
        {},
        `${field.kind === "mesh" && !field.filled ? "Slab" : "Slice"} in ${name} `,
        element("b"),
      );
      const input = element("input", { type: "range", min: 0, max: size - 1 });
      return element("label", { className: "slider" }, label, input);
    };
    byId("cuts").replaceChildren(...axes.map(slider));
  }
  axes.forEach((axis, place) => {
    const label = byId("cuts").children[place];
    const input = label.querySelector("input");
    input.value = selection.at[axis];
    input.oninput = () => change({ at: selection.at.with(axis, input.valueAsNumber) });
    write(label.querySelector("b"), String(selection.at[axis]));
  });
}

function showTurn({ turn }, change) {
  ["azimuth", "elevation"].forEach((id, place) => {
    const slider = byId(id);
    slider.parentElement.hidden = !turn;
    if (!turn) return;
    slider.value = turn[place];
    slider.oninput = () => change({ turn: turn.with(place, slider.valueAsNumber), zoom: null });
    write(byId(`${id}-text`), `${turn[place]}°`);
  });
}

/** The cell's indices, which reach cells that thinning leaves out, and need no pointer. */
function showIndices(field, selection, change) {
  const holder = byId("indices");
  if (changed("indices", [field.dims, field.shape])) {
    const box = (size, axis) => {
      const input = element("input", { type: "number", min: 0, max: size - 1, required: true });
      input.ariaLabel = `Index along ${field.dims[axis]}`;
      input.style.width = `${String(size).length + 4}ch`;
      return element("label", { hidden: size === 1 }, field.shape.length > 1 ? field.dims[axis] : "", input);
    };
    holder.replaceChildren(...field.shape.map(box));
  }
  const inputs = [...holder.querySelectorAll("input")];
  const width = field.components.length || 1;
  let rest = Math.floor((selection.cell ?? 0) / width);
  for (let axis = inputs.length - 1; axis >= 0; axis -= 1) {
    inputs[axis].value = rest % field.shape[axis];
    rest = Math.floor(rest / field.shape[axis]);
  }
  holder.onchange = () => {
    if (!inputs.every((input) => input.reportValidity())) return;
    const index = inputs.map((input) => input.valueAsNumber);
    const cell = width * index.reduce((flat, own, axis) => flat * field.shape[axis] + own, 0);
    change({ cell, ...(field.kind === "grid" && { at: index }) }); // the slice follows
  };
}
