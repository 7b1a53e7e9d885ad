// Shows the Markdown of a description: paragraphs, headings, lists, code, emphasis and links. Anything else stays text.
import { h } from "./dom.js";
import { code } from "./widgets.js";

const INLINE = /(`[^`]+`|\*\*[^*]+\*\*|\*[^*\s][^*]*\*|\[[^[\]]+\]\([^()\s]+\))/;
const BULLET = /^\s*(?:[-*]|\d+\.) +/m;

/** @param {string} text @returns {Content[]} */
function inline(text) {
  return text.split(INLINE).map((part, index) => {
    if (index % 2 === 0) return part;
    if (part.startsWith("`")) return h("code", part.slice(1, -1));
    if (part.startsWith("**")) return h("strong", inline(part.slice(2, -2)));
    if (part.startsWith("*")) return h("em", inline(part.slice(1, -1)));
    const [label, href] = part.slice(1, -1).split("](");
    return /^https?:\/\//.test(href) ? h("a", { href, target: "_blank", rel: "noreferrer" }, inline(label)) : label;
  });
}

/** @param {string} text */
function block(text) {
  if (/^#+ /.test(text)) return h("p", h("strong", inline(text.replace(/^#+ /, ""))));
  const [lead, ...items] = text.split(BULLET).map(inline);
  const bullets = items.map((item) => h("li", item));
  return [lead.some(Boolean) && h("p", lead), items.length > 0 && h("ul", bullets)];
}

/** @param {string} text */
export function markdown(text) {
  const paragraphs = (/** @type {string} */ part) => part.trim().split(/\n\s*\n|(?<=^#+ .*)\n/m);
  const parts = text.replaceAll("\r", "").split(/^```.*\n?/m);
  return parts.map((part, index) => (index % 2 === 1 ? code(part.trimEnd()) : paragraphs(part).map(block)));
}

/** Its first line, as plain text. @param {string | null | undefined} text */
export const summaryOf = (text) =>
  (text ?? "")
    .trim()
    .split("\n")[0]
    .replace(/\[([^[\]]+)\]\([^()]*\)/g, "$1")
    .replace(/^#+ |`|\*+/g, "");
