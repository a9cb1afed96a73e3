// Builds elements. Strings always become text nodes, so nothing that a user named is ever parsed as HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leaves text that has not changed alone, so that a refresh does not undo the reader's highlighting. */
export function write(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function fill(target, children) {
  const same = (child, place) => child.isEqualNode(target.children[place]);
  if (children.length !== target.children.length || !children.every(same))
    target.replaceChildren(...children);
}

export function table(heads, rows, chosen = -1) {
  const row = (tag, cells, className = "") =>
    element("tr", { className }, ...cells.map((cell) => element(tag, {}, cell)));
  const body = rows.map((cells, place) => row("td", cells, place === chosen ? "chosen" : ""));
  return element("table", {}, element("thead", {}, row("th", heads)), element("tbody", {}, ...body));
}
