// Heat maps of grids and coloured points of meshes.

import { INK, POWERS, axis, isNarrow, literal, onZoom, render } from "./plotting.js";
import { axisTitle, digitsFor, extent, number } from "./text.js";

const DECADES = 4; // of a logarithmic scale: a field that decays to 1e-300 would otherwise be all one colour
const NO_DATA = "#e3e6eb";

/** Values as places on the colour scale, with its ends, its ticks and what the reader must know of it. */
function shade(values, scale) {
  const [low, high] = extent(values) ?? [0, 1];
  if (scale !== "log" || high <= 0 || low === high) {
    const pad = low === high ? Math.abs(low) / 10 || 1 : 0;
    const shades = values.map((value) => (Number.isFinite(value) ? value : null));
    const note = scale === "log" && high <= 0 ? "No value is positive, so the colours are linear." : "";
    return { shades, ends: [low - pad, high + pad], ticks: pad ? { tickvals: [low] } : {}, note };
  }
  const floor = Math.max(low, high / 10 ** DECADES);
  const ends = [Math.log10(floor), Math.log10(high)];
  const span = ends[1] - ends[0];
  let marks = [0, 1, 2, 3, 4].map((quarter) => 10 ** (ends[0] + (span * quarter) / 4));
  if (span > 0.8) {
    const powers = Array.from({ length: DECADES + 2 }, (_, place) => 10 ** (Math.floor(ends[0]) + place));
    marks = powers.flatMap((power) => (span > 2.5 ? [power] : [power, 2 * power, 5 * power]));
  }
  const digits = digitsFor([floor, high]) - 1;
  return {
    shades: values.map((value) => (Number.isFinite(value) ? Math.log10(Math.max(value, floor)) : null)),
    ends,
    ticks: { tickvals: marks.map(Math.log10), ticktext: marks.map((mark) => number(mark, digits)) },
    note: low < floor ? `Values under ${number(floor, 2)} have the darkest colour.` : "",
  };
}

/** The outer edges of a row of cells. */
function edges(centres) {
  if (centres.length === 1) return [centres[0] - 0.5, centres[0] + 0.5];
  return extent([1.5 * centres[0] - 0.5 * centres[1], 1.5 * centres.at(-1) - 0.5 * centres.at(-2)]);
}

function padded([low, high], share) {
  const pad = (high - low) * share || 0.5;
  return [low - pad, high + pad];
}

/** Margins that give a length the same size along both axes, if they are alike and the shape allows it. */
function frame(plot, [across, up], [x, y], values) {
  const narrow = isNarrow(plot);
  // Plotly must not widen them, which would stretch the map: so leave room for the longest labels.
  const labels = (ends) =>
    7.5 * Math.max(5, ...ends.map((end) => number(end, digitsFor(ends) - 2).length + 1));
  const sides = narrow ? { r: 10, t: 64 } : { r: 58 + labels(extent(values)), t: 8 };
  const margin = { ...sides, l: 26 + labels(y), b: 46, autoexpand: false };
  const room = { width: plot.clientWidth - margin.l - margin.r, height: narrow ? 380 : 440 };
  const alike = across.units === up.units && across.indexed === up.indexed;
  const ratio = (y[1] - y[0]) / (x[1] - x[0]);
  const isToScale = alike && ratio > 1 / 6 && ratio < 4;
  const aspect = isToScale ? ratio : 0.55;
  const height = Math.min(room.height, room.width * aspect);
  const width = height / aspect;
  margin.l += (room.width - width) / 2;
  margin.r += (room.width - width) / 2;
  return { margin, width, height, note: alike && !isToScale ? "The axes are not to the same scale." : "" };
}

function colourBar(plot, title, ticks) {
  const common = { thickness: 12, outlinewidth: 0, ticks: "outside", ticklen: 3, ...POWERS, ...ticks };
  const label = (side) => ({ text: literal(title), side, font: { size: 12.5 } });
  if (!isNarrow(plot)) return { ...common, title: label("right"), x: 1, xpad: 14, ypad: 0 };
  const above = {
    orientation: "h",
    y: 1,
    yanchor: "bottom",
    xpad: 0,
    ypad: 6,
    thickness: 9,
    tickangle: 0,
    nticks: 5,
  };
  return { ...common, ...above, title: label("top") };
}

function heatMap({ x, y, values, firsts, gap }, shades, ends, colorbar) {
  const rows = (flat) => y.map((_, row) => flat.slice(row * x.length, (row + 1) * x.length));
  const trace = { type: "heatmap", x, y, z: rows(shades), customdata: rows(values), hoverongaps: true };
  return {
    traces: [{ ...trace, colorscale: "Viridis", zmin: ends[0], zmax: ends[1], colorbar }],
    cellAt: ({ pointIndex: [row, column] }) => firsts[row] + column * gap,
  };
}

function points({ x, y, values, ids }, shades, ends, colorbar, area) {
  const size = Math.min(22, Math.max(3, 1.3 * Math.sqrt(area / ids.length)));
  const some = (hasValue, marker) => {
    const places = [...ids.keys()].filter((place) => (shades[place] !== null) === hasValue);
    const of = (all) => places.map((place) => all[place]);
    const style = { size, color: hasValue ? of(shades) : NO_DATA, ...marker };
    return { mode: "markers", x: of(x), y: of(y), customdata: of(values), marker: style, cells: of(ids) };
  };
  const traces = [
    some(false, {}),
    some(true, { colorscale: "Viridis", cmin: ends[0], cmax: ends[1], colorbar }),
  ];
  return { traces, cellAt: ({ curveNumber, pointIndex }) => traces[curveNumber].cells[pointIndex] };
}

function ring([x, y]) {
  const circle = { type: "circle", xsizemode: "pixel", ysizemode: "pixel", xanchor: x, yanchor: y };
  const stroke = (color, width) => ({ ...circle, x0: -7, x1: 7, y0: -7, y1: 7, line: { color, width } });
  return [stroke(INK, 4.5), stroke("white", 2.2)];
}

/** `mark` is where the chosen cell is in the plane, if it is in it. Returns notes for the reader. */
export function drawMap(plot, answer, axes, { title, scale, range, mark, pick, zoom }) {
  const isMesh = "box" in answer;
  const halves = (ends) => [ends.slice(0, 2), ends.slice(2)];
  const whole = () =>
    isMesh ? halves(answer.box).map((ends) => padded(ends, 0.02)) : [answer.x, answer.y].map(edges);
  const ranges = range ? halves(range) : whole();
  const { margin, width, height, note } = frame(plot, axes, ranges, answer.values);
  const colours = shade(answer.values, scale);
  const bar = colourBar(plot, title, colours.ticks);
  const { traces, cellAt } = (isMesh ? points : heatMap)(
    answer,
    colours.shades,
    colours.ends,
    bar,
    width * height,
  );
  const value = `<b>%{customdata:.${digitsFor(answer.values)}~g}</b>`;
  const [across, up] = axes.map(({ name }) => literal(name));
  const hovertemplate = `${value}<br>${across} %{x}, ${up} %{y}<extra></extra>`;
  const [xaxis, yaxis] = axes.map((own, place) =>
    axis(axisTitle(own), { range: ranges[place], fixedrange: false, showgrid: false, automargin: false }),
  );
  const isInside = mark?.every((at, place) => at >= ranges[place][0] && at <= ranges[place][1]);
  const layout = {
    margin,
    xaxis,
    yaxis,
    height: Math.round(height + margin.t + margin.b),
    hovermode: "closest",
    plot_bgcolor: isMesh ? "white" : NO_DATA,
    shapes: isInside ? ring(mark) : [],
  };
  render(
    plot,
    traces.map((trace) => ({ ...trace, hovertemplate })),
    layout,
    {
      plotly_click: (event) => pick(cellAt(event.points[0])),
      plotly_relayout: onZoom(plot, ["xaxis", "yaxis"], zoom),
    },
  );
  return [colours.note, note];
}
