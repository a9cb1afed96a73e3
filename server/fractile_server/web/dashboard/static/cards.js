// The cards of the page. A new one adds its entry here, and its route to `_PANELS` in routes.py.

import { drawCell } from "./cell.js";
import { drawDistribution, drawHistory } from "./distribution.js";
import { drawGain } from "./gain.js";
import { drawPicture } from "./picture.js";
import { drawPli } from "./pli.js";
import { framing, robustnessOf, scopeOf, trackedOrder } from "./selection.js";
import { SENSITIVITY_CARDS } from "./sensitivity.js";

/**
 * By the id of the card's element, which is made if index.html has none, and the name of its route.
 * `ask(field, selection)` gives the route's parameters beside the field and step, or false to hide the card.
 * `draw(panel, answer, field, selection, change, panels)` fills it.
 */
export const CARDS = {
  cell: {
    ask: (_, { cell, order, view }) => ({ cell, order, view }),
    draw: drawCell,
  },
  picture: {
    ask: (field, selection) => {
      const { statistic, order, threshold, view } = selection;
      // The other cards already show all the quantiles of a single number.
      const isSingle = field.places * field.steps.length === 1 && statistic === "quantiles";
      return !isSingle && { statistic, order, threshold, view, ...framing(selection) };
    },
    draw: drawPicture,
  },
  distribution: {
    ask: (field, { cell, view }) =>
      (field.kind === "scalar" || scopeOf(field, view).statistics[0].any_order) && { cell, view },
    draw: drawDistribution,
  },
  history: {
    ask: (field) => field.history && {},
    draw: drawHistory,
  },
  pli: {
    ask: (field, selection) =>
      robustnessOf(field) && { cell: selection.cell, order: trackedOrder(field, selection.order) },
    draw: drawPli,
  },
  gain: {
    ask: (field, { cell }) => field.controls.length > 0 && { cell },
    draw: drawGain,
  },
  ...SENSITIVITY_CARDS,
};
