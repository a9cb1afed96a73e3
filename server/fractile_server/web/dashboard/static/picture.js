// The main card: the chosen statistic over the field.

import { drawCurves } from "./curves.js";
import { drawMap } from "./maps.js";
import { isNarrow } from "./plotting.js";
import { scopeOf } from "./selection.js";
import { along, axisTitle, caption, integer, number, plural, when, withUnits } from "./text.js";

/** `cell` is the answer of the cell's card, which says where to mark it, or null. */
export function drawPicture(panel, answer, field, selection, cell, change) {
  const { statistic, counts } = answer;
  const parameter = { order: selection.order, threshold: `${selection.threshold} ${field.units}`.trim() };
  const joint = statistic.name === "interval" ? " of quantile " : " ";
  const named = statistic.takes ? statistic.title + joint + parameter[statistic.takes] : statistic.title;
  const isScalar = field.kind === "scalar";
  const word = isScalar ? "step" : "cell";
  const near = (cut) => along(field.axes[cut.axis], cut.position);
  const cuts = (answer.cuts ?? []).map((cut) =>
    field.kind === "mesh" ? `slab around ${near(cut)}` : near(cut),
  );
  const span = counts && [...new Set(counts)].map(integer).join(" to ");
  panel.label(
    `${field.name}: ${answer.fan ? "quantiles" : named[0].toLowerCase() + named.slice(1)}`,
    caption(
      selection.view && `view ${selection.view}`,
      !isScalar && when(field, answer),
      ...cuts,
      counts && `${span} member${counts[1] === 1 ? "" : "s"} ${isScalar ? "at" : "in"} each ${word}`,
    ),
  );

  const scope = scopeOf(field, selection.view);
  const confined = scope.cells !== null && `This view is kept in only ${plural(scope.cells, "cell")}.`;
  if (!counts) {
    const none = `No data yet${answer.shown < answer.among ? ` in the ${word}s drawn` : ""}.`;
    panel.blank(answer.among ? none : "No point lies in this part of the mesh.");
    return panel.annotate([thinned(answer, word), confined]);
  }

  if (field.cells * field.steps.length === 1) {
    return panel.blank(`${named}: ${number(answer.values[0], 7)} ${statistic.units}`);
  }

  if (answer.values && !answer.values.some(Number.isFinite)) {
    panel.blank(unbounded(answer, word));
    return panel.annotate([thinned(answer, word), confined]);
  }

  const zoom = (ends) => change({ zoom: ends });
  const pick = (id) => change(isScalar ? { step: id } : { cell: id });
  const title = withUnits(statistic.units ? field.name : statistic.title.toLowerCase(), statistic.units);
  const common = { range: selection.zoom, pick };
  let notes = [];
  if (field.planes.length) {
    const plane = field.planes[selection.plane ?? 0];
    const isInSlice = cell && answer.cuts.every(({ axis, index }) => cell.slices[axis] === index);
    const mark = isInSlice ? plane.map((axis) => cell.position[axis]) : null;
    const axes = plane.map((axis) => field.axes[axis]);
    notes = drawMap(panel.plot, answer, axes, { ...common, title, mark, zoom, scale: selection.scale });
  } else {
    drawCurves(panel.plot, answer, {
      ...common,
      across: axisTitle(isScalar ? field.time : field.axes[field.long[0]]),
      up: title,
      name: named,
      height: isNarrow(panel.plot) ? 280 : 440,
      mark: isScalar ? answer.time : cell?.position[field.long[0]],
      zoom: isScalar ? null : zoom,
    });
  }
  if (field.planes.length && !answer.values.every(Number.isFinite)) notes.push("Grey: no value.");
  const hint = isScalar ? "Click to choose a step." : "Click a cell for its quantiles.";
  panel.annotate(
    [thinned(answer, word), confined || gaps(answer, word), unbounded(answer, word)],
    [[...notes, hint].filter(Boolean).join(" ")],
  );
}

export function thinned({ shown, among }, word) {
  if (shown === among) return "";
  const advice = word === "cell" ? " Zoom in to see the rest." : "";
  return `Thinned to ${integer(shown)} of ${plural(among, word)}: a peak between them is not drawn.${advice}`;
}

function gaps({ empty, shown }, word) {
  return empty ? `No data in ${integer(empty)} of the ${plural(shown, word)} drawn.` : "";
}

/** Places that have data and yet nothing to draw. */
function unbounded({ statistic, values, fan, empty }, word) {
  if (fan) return openInterval(fan);
  const undrawn = values.filter((value) => !Number.isFinite(value)).length - empty;
  if (undrawn <= 0) return "";
  const cause = statistic.name === "interval" ? "Too few members to bound the interval" : "No finite value";
  return `${cause} in ${plural(undrawn, word)}.`;
}

export function openInterval({ order, lower, upper }) {
  const isOpen = lower.includes(-Infinity) || upper.includes(Infinity);
  return isOpen ? `Where no interval is drawn, members are too few to bound quantile ${order}.` : "";
}
