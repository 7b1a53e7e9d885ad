// Shows a payload, a request's body or a response. JSON is indented, and nothing else about any text is changed.
import { h } from "./dom.js";
import { plural } from "./format.js";
import { indent, isJson } from "./json.js";
import { code } from "./widgets.js";

/** Laying out more than this at once makes the page slow, so the rest is folded. */
const SHOWN_CHARACTERS = 40_000;

/** @param {string} text */
export function body(text) {
  if (text === "") return h("p.muted", "The body is empty.");
  const shown = isJson(text) ? indent(text) : text;
  if (shown.length <= SHOWN_CHARACTERS) return code(shown);
  const isInsidePair = /[\uDC00-\uDFFF]/.test(shown[SHOWN_CHARACTERS]);
  const [start, rest] = [
    shown.slice(0, SHOWN_CHARACTERS - +isInsidePair),
    shown.slice(SHOWN_CHARACTERS - +isInsidePair),
  ];
  const summary = h("summary.muted", `Show the other ${plural(rest.length, "character")}`);
  return h(".stack.snug", code(start), h("details", summary, code(rest)));
}

/** For JSON that came inside an answer. JavaScript has put any keys that are whole numbers first. @param {unknown} value */
export const jsonBody = (value) => body(JSON.stringify(value));

/** An event's data, which is text if the event says so. @param {Api["Event"]} event */
export const dataOf = ({ data, data_content_type }) =>
  data_content_type && typeof data === "string" ? body(data) : jsonBody(data);
