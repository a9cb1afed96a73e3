// A card that keeps itself up to date, and says so when it cannot.

import { get } from "./api.js";
import { byId, element, write } from "./dom.js";
import { clock } from "./text.js";

const REST = 4; // a card rests this many times as long as its answers take, so as not to slow the study
const LONGEST_REST = 10_000; // ms

export class Panel {
  #draw;
  #wanted = null; // { url, epoch, version, field, selection }
  #held = null; // the same, with its answer
  #asking = false;
  #restUntil = 0;
  #took = 0;
  #confirmed = null;

  /** `draw(panel, answer, field, selection)` fills the card. */
  constructor(id, draw) {
    const blank = () => element("section", { id, className: "card panel", hidden: true });
    this.card = byId(id) ?? byId("panels").appendChild(blank());
    if (!this.card.children.length) this.card.append(byId("card").content.cloneNode(true));
    this.#draw = draw;
    this.plot = this.card.querySelector(".plot");
    let width = 0;
    new ResizeObserver(([{ contentRect }]) => {
      if (contentRect.width !== width) requestAnimationFrame(() => this.redraw());
      width = contentRect.width;
    }).observe(this.card);
  }

  /** The answer on show, if it is for what is chosen now. */
  get answer() {
    return this.#held && this.#held.url === this.#wanted?.url ? this.#held.answer : null;
  }

  /** `wanted.version` changes whenever the study's numbers may have. Null hides the card. */
  show(wanted) {
    const restyled = wanted?.selection !== this.#wanted?.selection;
    this.#wanted = wanted;
    this.card.hidden = !wanted;
    if (!wanted) return;
    if (restyled) this.redraw();
    this.#update();
  }

  redraw() {
    if (!this.answer || "stale" in this.card.dataset) return;
    write(this.card.querySelector(".veil"), "");
    this.#draw(this, this.answer, this.#wanted.field, this.#wanted.selection);
  }

  /** Grey out what is drawn until a new answer has come. Answers that are on their way are dropped. */
  suspend(reason) {
    this.#wanted = null;
    this.#fail(reason);
  }

  label(title, subtitle) {
    write(this.card.querySelector("h2"), title);
    write(this.card.querySelector(".subtitle"), subtitle);
  }

  /** `doubts` qualify the numbers and stand out. Each line is a string or an array of nodes. */
  annotate(doubts, notes = []) {
    const items = (lines, className) =>
      lines.filter(Boolean).map((line) => element("li", { className }, ...[line].flat()));
    this.card.querySelector(".notes").replaceChildren(...items(doubts, "doubt"), ...items(notes, ""));
  }

  /** Say why there is nothing to draw. */
  blank(reason) {
    if (this.plot) Plotly.purge(this.plot);
    for (const part of this.card.querySelectorAll(".legend, .table, dl, .notes")) part.replaceChildren();
    write(this.card.querySelector(".veil"), reason);
  }

  #fail(reason) {
    this.#held = null;
    this.card.dataset.stale = "";
    this.card.ariaBusy = "false";
    const since = this.#confirmed ? ` Last current at ${clock(this.#confirmed)}.` : "";
    write(this.card.querySelector(".veil"), `Not current: ${reason}.${since}`.replace("..", "."));
  }

  async #update() {
    const wanted = this.#wanted;
    const isChosen = this.answer !== null;
    this.card.ariaBusy = String(!isChosen);
    if (isChosen && this.#held.version === wanted.version) {
      this.#confirmed = new Date();
      return;
    }
    // One request at a time: a dragged slider would otherwise queue a map for every step that it passes.
    if (this.#asking || (isChosen && performance.now() < this.#restUntil)) return;
    this.#asking = true;
    const start = performance.now();
    const isWanted = () => this.#wanted?.url === wanted.url && this.#wanted.epoch === wanted.epoch;
    try {
      const answer = await get(wanted.url);
      if (isWanted()) {
        this.#held = { ...wanted, answer };
        this.#confirmed = new Date();
        delete this.card.dataset.stale;
        this.redraw();
        this.card.ariaBusy = "false";
        this.card.dispatchEvent(new Event("drawn"));
      }
    } catch (error) {
      if (isWanted()) this.#fail(error.message);
      if (error.status === undefined) throw error;
    } finally {
      this.#asking = false;
      // The quicker of the last two, since one slow answer, such as the first, says little about the next.
      const took = performance.now() - start;
      this.#restUntil = performance.now() + Math.min(REST * Math.min(took, this.#took), LONGEST_REST);
      this.#took = took;
      if (this.#wanted && !isWanted()) this.#update();
    }
  }
}
