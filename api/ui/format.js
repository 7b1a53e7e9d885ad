// Numbers, times and JSON as people read them.
import { h } from "./dom.js";

const UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
];

export const count = (number) => number.toLocaleString();

export function duration(seconds) {
  const [unit, size] = UNITS.find(([, size]) => seconds >= size) ?? ["ms", 0.001];
  return `${Number((seconds / size).toFixed(1))} ${unit}`;
}

export function time(seconds) {
  if (!seconds) return "–";
  const date = new Date(seconds * 1000);
  const parts = {
    year: date.getFullYear() === new Date().getFullYear() ? undefined : "numeric",
    month: "short",
    day: "numeric",
    hour: "2-digit",
    minute: "2-digit",
    second: "2-digit",
    hourCycle: "h23",
  };
  return h("time", { datetime: date.toISOString(), title: date.toString() }, date.toLocaleString([], parts));
}

/** `retries_exhausted` as "Retries exhausted". */
export const words = (code) => (code === "url" ? "URL" : code[0].toUpperCase() + code.slice(1).replaceAll("_", " "));

/** Indents JSON without parsing it, which would round large numbers. */
export function indent(json) {
  let depth = 0;
  const newline = () => `\n${"  ".repeat(depth)}`;
  return json.replace(/"(?:[^"\\]|\\.)*"|\{\}|\[\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if ("{[,".includes(token)) return token + newline();
    if ("}]".includes(token)) return newline() + token;
    return token === ":" ? ": " : token.trim();
  });
}

/** How a field of the type `datetime-local` writes a time. */
export function localTime(seconds) {
  const offset = new Date(seconds * 1000).getTimezoneOffset() * 60;
  return new Date((seconds - offset) * 1000).toISOString().slice(0, 16);
}

/** The types that a webhook gets, and whether filters narrow them. */
export function subscription({ events, filters }, longest = Number.POSITIVE_INFINITY) {
  const isFiltered = Object.keys(filters).length > 0;
  if (events.includes("*")) return isFiltered ? "Events that pass its filters" : "All events";
  return (events.length > longest ? `${events.length} types` : events.join(", ")) + (isFiltered ? ", filtered" : "");
}
