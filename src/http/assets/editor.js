// The request's text, and the marks that show where it is at fault.

/** @typedef {{line: number, detail: string}} Mark `line` counts from 0. */

/**
 * One field to a line, so that a fault can be shown beside its field. Lists of numbers and names stay on one.
 * @param {string} json
 * @returns {string}
 */
export function layOut(json) {
  const spread = JSON.stringify(JSON.parse(json), null, 2);
  return spread.replace(/\[[^[\]{}]*\]/g, (list) => JSON.stringify(JSON.parse(list)).replaceAll(",", ", "));
}

/**
 * The line of the field that a JSON pointer names, or of the nearest thing around it if the field is missing.
 * @param {string} json
 * @param {string} pointer
 * @returns {number}
 */
export function lineOf(json, pointer) {
  const wanted = pointer.split("/").slice(1).map((part) => part.replaceAll("~1", "/").replaceAll("~0", "~"));
  /** @type {(string | number)[]} */
  const path = [];
  let [offset, depth] = [0, 0];
  for (const { 0: token, 1: name, index } of json.matchAll(/("(?:[^"\\]|\\.)*")\s*:|"(?:[^"\\]|\\.)*"|[^\s,[\]{}]+|\S/g)) {
    const last = path.at(-1);
    if (token === "}" || token === "]") path.pop();
    else if (token === ",") path[path.length - 1] = typeof last === "number" ? last + 1 : "";
    else {
      if (name) path[path.length - 1] = name.slice(1, -1);
      if (path.length >= depth && path.every((part, at) => String(part) === wanted[at])) {
        [offset, depth] = [index, path.length];
      }
      if (token === "{" || token === "[") path.push(token === "[" ? 0 : "");
    }
  }
  return json.slice(0, offset).split("\n").length - 1;
}

/**
 * Copies the text into the layer under the text area, with each marked line's message at its end.
 * @param {HTMLElement} layer
 * @param {string} text
 * @param {Mark[]} marks
 */
export function showMarks(layer, text, marks) {
  const copy = document.createDocumentFragment();
  text.split("\n").forEach((line, at) => {
    const details = marks.filter((mark) => mark.line === at).map((mark) => mark.detail);
    const mark = Object.assign(document.createElement("mark"), { textContent: line });
    mark.dataset.detail = details.join("; ");
    copy.append(details.length > 0 ? mark : line, "\n");
  });
  layer.replaceChildren(copy);
}
