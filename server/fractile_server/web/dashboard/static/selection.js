// What is chosen. It lives in the URL's fragment, which a browser never sends to the server.

import { setToken } from "./api.js";

const KEYS = [
  "field",
  "step",
  "statistic",
  "order",
  "threshold",
  "view",
  "scale",
  "plane",
  "at",
  "zoom",
  "cell",
];

/** What the URL asks for, as text. A token is taken out of it at once. */
export function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  if (given.has("token")) {
    setToken(given.get("token"));
    given.delete("token");
    history.replaceState(null, "", given.size ? `#${given}` : location.pathname);
  }
  return Object.fromEntries(KEYS.filter((key) => given.has(key)).map((key) => [key, given.get(key)]));
}

let pending;

export function writeAddress(selection) {
  const pairs = KEYS.filter((key) => selection[key] !== null).map((key) => [key, String(selection[key])]);
  const fragment = `#${new URLSearchParams(pairs)}`.replaceAll("%2C", ",");
  clearTimeout(pending);
  try {
    history.replaceState(null, "", fragment);
  } catch {
    // Safari limits how often this is done, and a dragged slider gets there.
    pending = setTimeout(writeAddress, 1000, selection);
  }
}

/** The statistics, steps and cells that a view has. */
export function scopeOf(field, view) {
  const group = field.views.find(({ name }) => name === view)?.group;
  return field.groups.find(({ name }) => name === group) ?? field.plain;
}

export const robustnessOf = (field) => field.groups.find(({ name }) => name === "robustness");

/** The nearest whole selection to `wanted` that the field can answer, and the keys that had to give way. */
export function settle(field, wanted) {
  const dropped = [];
  const pick = (key, parse, isValid, otherwise) => {
    if ((wanted[key] ?? "") === "") return otherwise;
    const value = parse(wanted[key]);
    if (isValid(value)) return value;
    dropped.push(key);
    return otherwise;
  };
  const among = (key, parse, valid, otherwise) =>
    pick(key, parse, (value) => valid.includes(value), otherwise);
  const numbers = (given) => String(given).split(",").map(Number);
  const below = (limit) => (value) => Number.isInteger(value) && value >= 0 && value < limit;
  const names = (items) => items.map(({ name }) => name);

  const view = among("view", String, names(field.views), null);
  const scope = scopeOf(field, view);
  const steps = scope.steps ?? field.steps;
  const isMap = field.planes.length > 0;
  const sliced = field.planes.length > 1;
  const sizes = field.axes.map(({ size }) => size);
  const isSlice = (at) => at.length === sizes.length && at.every((index, axis) => below(sizes[axis])(index));
  const ends = { scalar: 0, line: 2 }[field.kind] ?? 4;
  const isZoom = (zoom) =>
    zoom.length === ends &&
    zoom.every((end, place) => Number.isFinite(end) && (place % 2 || end < zoom[place + 1]));
  const middle = field.shape.reduce((cell, size) => cell * size + Math.floor(size / 2), 0);
  const firstCell = scope.first_cells[0] ?? robustnessOf(field)?.first_cells[0] ?? middle;
  const selection = {
    field: field.name,
    view,
    step: among("step", Number, steps, steps.at(-1)),
    statistic: among("statistic", String, names(scope.statistics), "quantiles"),
    order: among("order", Number, field.orders, field.orders.at(-1)),
    threshold: among("threshold", Number, field.thresholds, field.thresholds[0] ?? null),
    scale: isMap ? among("scale", String, ["linear", "log"], "linear") : null,
    plane: sliced ? pick("plane", Number, below(field.planes.length), 0) : null,
    at: sliced
      ? pick(
          "at",
          numbers,
          isSlice,
          sizes.map((size) => Math.floor(size / 2)),
        )
      : null,
    zoom: pick("zoom", numbers, isZoom, null),
    cell: field.cells > 1 ? pick("cell", Number, below(field.cells), firstCell) : null,
  };
  return { selection, dropped };
}
