// The request's text, and the marks that show where it is at fault.

/**
 * @typedef {{line: number, column?: number}} Place Both count from 0.
 * @typedef {Place & {detail: string}} Mark
 */

/**
 * One field to a line, so that a fault can be shown beside its field. Lists of numbers and names stay on one, but a
 * script's lines each have their own.
 * @param {unknown} value
 * @returns {string}
 */
export function layOut(value, indent = "", isScript = false) {
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const inner = `${indent}  `;
  if (!Array.isArray(value)) {
    const fields = Object.entries(value).map(([name, field]) => `${JSON.stringify(name)}: ${layOut(field, inner, name === "do")}`);
    return `{\n${inner}${fields.join(`,\n${inner}`)}\n${indent}}`;
  }
  const items = value.map((item) => layOut(item, inner));
  if (!isScript && value.every((item) => typeof item !== "object")) return `[${items.join(", ")}]`;
  return `[\n${inner}${items.join(`,\n${inner}`)}\n${indent}]`;
}

/**
 * Where a fault stands. That of a script is at the column that its detail gives, within the line that it points to.
 * @param {string} json
 * @param {string} pointer
 * @param {string} detail
 * @returns {Place}
 */
export function placeOf(json, pointer, detail) {
  const offset = offsetOf(json, pointer);
  const before = json.slice(0, offset).split("\n");
  const [line, column] = [before.length - 1, Number(/^column (\d+):/.exec(detail)?.[1])];
  if (!column || json[offset] !== '"') return { line };
  // The server counts characters, and JSON may spell one as an escape, or as a pair of them.
  const earlier = new RegExp(String.raw`"(?:\\u[dD][89abAB]..\\u....|\\u....|\\.|[^"\\]){0,${column - 1}}`, "uy");
  earlier.lastIndex = offset;
  return { line, column: before[line].length + (earlier.exec(json)?.[0].length ?? 0) };
}

/**
 * The start of the value that a JSON pointer names, or of the nearest thing around it if it is missing.
 * @param {string} json
 * @param {string} pointer
 * @returns {number}
 */
function offsetOf(json, pointer) {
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
  return offset;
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
    const here = marks.filter((mark) => mark.line === at);
    copy.append(here.length > 0 ? marked(line, here) : line, "\n");
  });
  layer.replaceChildren(copy);
}

/**
 * A line with its messages, and with the word underlined that the first of them to have a column points at.
 * @param {string} line
 * @param {Mark[]} marks
 * @returns {HTMLElement}
 */
function marked(line, marks) {
  const mark = Object.assign(document.createElement("mark"), { textContent: line });
  mark.dataset.detail = marks.map(({ detail }) => detail).join("; ");
  const column = marks.find((each) => each.column !== undefined)?.column;
  if (column !== undefined) {
    const word = /^(?:[\p{L}\p{N}_.]+|`[^`]*`|.?)/u.exec(line.slice(column))?.[0] ?? "";
    const underlined = Object.assign(document.createElement("u"), { textContent: word });
    mark.replaceChildren(line.slice(0, column), underlined, line.slice(column + word.length));
  }
  return mark;
}
