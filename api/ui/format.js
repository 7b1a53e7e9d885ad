// Numbers, times and names as people read them.
import { h } from "./dom.js";

const UNITS = { d: 86400, h: 3600, min: 60, s: 1, ms: 0.001 };

export const count = (/** @type {number} */ number) => number.toLocaleString();

/** @param {number} number @param {string} one @param {string} [many] */
export const plural = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;

/** Rounded to a tenth of its unit. @param {number} seconds */
export function duration(seconds) {
  const [unit, size] = Object.entries(UNITS).find(([, size]) => seconds >= size) ?? ["ms", UNITS.ms];
  return `${Number((seconds / size).toFixed(1))} ${unit}`;
}

/** In the largest unit that it is a whole number of. @param {number} seconds */
export function exactDuration(seconds) {
  const fits = Object.entries(UNITS).find(([, size]) => seconds >= size && seconds % size === 0);
  const [unit, size] = fits ?? ["ms", UNITS.ms];
  return `${Math.round(seconds / size)} ${unit}`;
}

/** The seconds of each duration in a text such as `90s, 5 min`. What is no duration is `NaN`. @param {string} text */
export function parseDurations(text) {
  /** @type {Record<string, number>} */
  const units = { ...UNITS, m: 60, "": 1 };
  const parts = text.toLowerCase().match(/[\d.]+\s*[a-z]*|[^\s,]+/g) ?? [];
  return parts.map((part) => Number(part.match(/^[\d.]+/)?.[0]) * units[part.replace(/^[\d.]+\s*/, "")]);
}

/** @param {number | null | undefined} seconds */
export function time(seconds) {
  if (!seconds) return "–";
  const date = new Date(seconds * 1000);
  const text = date.toLocaleString([], {
    year: date.getFullYear() === new Date().getFullYear() ? undefined : "numeric",
    month: "short",
    day: "numeric",
    hour: "2-digit",
    minute: "2-digit",
    second: "2-digit",
    hourCycle: "h23",
  });
  return h("time", { datetime: date.toISOString(), title: date.toString() }, text);
}

const capital = (/** @type {string} */ text) => text.charAt(0).toUpperCase() + text.slice(1);

/** `retries_exhausted` as "Retries exhausted". @param {string} code */
export const words = (code) => (code === "url" ? "URL" : capital(code.replaceAll("_", " ")));

/** An error or a text of the API's, as a sentence. @param {unknown} error */
export const sentence = (error) => capital(error instanceof Error ? error.message : String(error)).replace(/\.?$/, ".");

/** How a field of the type `datetime-local` writes a time. @param {number | string | undefined} seconds */
export function localTime(seconds) {
  const date = new Date(Number(seconds) * 1000);
  if (!date.getTime()) return "";
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}

/** The types that a webhook or an app gets. @param {Api["Webhook"] | Api["App"]} listener */
export function subscription({ events, filters }, longest = 12) {
  const isFiltered = Object.keys(filters).length > 0;
  if (events.includes("*")) return isFiltered ? "Events that pass its filters" : "All events";
  return (events.length > longest ? `${events.length} types` : events.join(", ")) + (isFiltered ? ", filtered" : "");
}

export const nameOf = (/** @type {{ id: string, name: string }} */ app) => app.name.trim() || app.id;

export const pairs = (/** @type {object} */ object) => Object.entries(object).map(([name, it]) => `${name}: ${it}`);
