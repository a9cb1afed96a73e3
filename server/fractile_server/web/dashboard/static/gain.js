// The card of the multifidelity estimates in the chosen cell, and of what the controls gain.

import { whereabouts } from "./cell.js";
import { element, fill, table } from "./dom.js";
import { caption, digitsFor, figure, plural, sentence } from "./text.js";

export function drawGain(panel, answer, field, selection) {
  const rows = answer.rows.map(({ name, numbers: [value, stderr, gain, pairs] }) => {
    return { name, value, stderr, gain, pairs };
  });
  const controls = `control${field.controls.length > 1 ? "s" : ""} ${field.controls.join(", ")}`;
  const pairs = rows[0].pairs && plural(rows[0].pairs, "pair");
  panel.label("Multifidelity gain", caption(...whereabouts(field, selection, answer), controls, pairs));
  if (Number.isNaN(rows[0].value)) return panel.blank("No data yet.");
  const digits = digitsFor(rows.filter(({ name }) => name !== "variance").map(({ value }) => value));
  const greatest = Math.max(2, ...rows.map(({ gain }) => gain).filter(Number.isFinite));
  const cells = rows.map(({ name, value, stderr, gain }) => {
    const bar = element("i");
    bar.style.width = `${100 * Math.min(gain / greatest || 0, 1)}%`;
    const factor = element("span", {}, "× ", figure(gain, gain < 10 ? 2 : 3));
    const shown = element("div", { className: "gain" }, factor, element("div", { className: "bar" }, bar));
    return [name, figure(value, name === "variance" ? 4 : digits), figure(stderr, 2), shown];
  });
  fill(panel.card.querySelector(".table"), [table(["Statistic", "Estimate", "Std. error", "Gain"], cells)]);
  panel.annotate(answer.notes.map(sentence), [
    "Gain: how many times more high-fidelity members the same error would take without controls.",
  ]);
}
