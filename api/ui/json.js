// Reads and writes JSON without changing a digit of it.

/** The fields of the API's answers that hold JSON which its users wrote. */
const USERS_JSON = ["data", "example", "schema", "schemas", "filters", "changes"];
const DEEPEST_INDENT = 24;

/**
 * A number that JavaScript would spell differently, such as `1.10`, keeps its digits, where the browser can do that.
 * @param {string} text @returns {unknown}
 */
export function parse(text) {
  /** @param {string} _key @param {unknown} value @param {{ source: string }} [context] */
  const keepSpelling = (_key, value, context) =>
    typeof value === "number" && context && context.source !== String(value) ? JSON.rawJSON?.(context.source) : value;
  return JSON.parse(text, keepSpelling);
}

/** @param {unknown} value @returns {unknown} */
function withPlainNumbers(value) {
  if (JSON.isRawJSON?.(value)) return Number(value.rawJSON);
  if (Array.isArray(value)) return value.map(withPlainNumbers);
  if (typeof value !== "object" || value === null) return value;
  const fields = Object.entries(value);
  return Object.fromEntries(fields.map(([name, it]) => [name, USERS_JSON.includes(name) ? it : withPlainNumbers(it)]));
}

/** The API's own numbers are plain ones, which pages can calculate with. @param {string} text */
export const parseAnswer = (text) => withPlainNumbers(parse(text));

/** @param {string} text */
export function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Changes only the white space between tokens. @param {string} json */
export function indent(json) {
  let depth = 0;
  const newline = () => `\n${"  ".repeat(Math.min(depth, DEEPEST_INDENT))}`;
  return json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") depth += 1;
    if (token === "}" || token === "]") depth -= 1;
    if (["{", "[", ","].includes(token)) return token + newline();
    if (["}", "]"].includes(token)) return newline() + token;
    return token === ":" ? ": " : token.trim();
  });
}
