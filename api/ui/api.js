// Calls to the API. A route is written as in the OpenAPI document, and `params` fill its path and then its query.
import { renewToken } from "./frame.js";
import { parseAnswer } from "./json.js";
import { currentToken } from "./session.js";

const READ_TIMEOUT_MS = 20_000;
/** A test webhook may take two minutes. */
const WRITE_TIMEOUT_MS = 150_000;

export class ApiError extends Error {
  /** @param {string} message @param {number} status It is 0 if there was no answer. @param {string} [code] */
  constructor(message, status, code) {
    super(message);
    this.status = status;
    this.code = code;
  }
}

/** A tag for templates, which escapes each value as part of a path. @param {TemplateStringsArray} parts @param {unknown[]} values */
export function path(parts, ...values) {
  return String.raw({ raw: parts }, ...values.map((value) => encodeURIComponent(String(value))));
}

/** With its `?`. Empty values are left out. @param {object} values */
export function queryOf(values) {
  const query = new URLSearchParams(Object.entries(values).filter(([, value]) => value));
  return query.size > 0 ? `?${query}` : "";
}

/** @param {string} route @param {unknown} params */
function urlOf(route, params) {
  const rest = new Map(Object.entries(params ?? {}));
  const filled = route.replace(/\{(\w+)\}/g, (_, name) => {
    const value = rest.get(name);
    rest.delete(name);
    return encodeURIComponent(value);
  });
  return `../v1${filled}${queryOf(Object.fromEntries(rest))}`;
}

/** @param {string} url @param {RequestInit} request @returns {Promise<unknown>} */
async function call(url, request, mayRenew = true) {
  const token = currentToken();
  let response, text;
  try {
    response = await fetch(url, {
      ...request,
      headers: { ...request.headers, ...(token && { authorization: `Bearer ${token}` }) },
    });
    text = await response.text();
  } catch {
    throw new ApiError("The server does not answer. Check your connection.", 0);
  }
  if (response.status === 401) {
    if (mayRenew && (token !== currentToken() || (await renewToken()))) return call(url, request, false);
    dispatchEvent(new Event("refused"));
  }
  if (response.ok && response.headers.get("content-type")?.startsWith("text/csv")) return text;
  const answer = text && response.headers.get("content-type")?.includes("json") ? parseAnswer(text) : null;
  if (response.ok && (answer || !text)) return answer;
  const problem = /** @type {Api["Problem"] | null} */ (answer);
  throw new ApiError(problem?.detail ?? `The server answered ${response.status}.`, response.status, problem?.code);
}

/**
 * @template {Route<"get">} R
 * @param {R} route @param {Params<"get", R>} [params] @param {AbortSignal} [signal]
 */
export function get(route, params, signal) {
  const signals = [AbortSignal.timeout(READ_TIMEOUT_MS), ...(signal ? [signal] : [])];
  return /** @type {Promise<Answer<"get", R>>} */ (call(urlOf(route, params), { signal: AbortSignal.any(signals) }));
}

/**
 * Saves an answer in CSV as a file.
 * @template {Route<"get">} R
 * @param {R} route @param {Params<"get", R>} params @param {string} name
 */
export async function download(route, params, name) {
  const href = URL.createObjectURL(new Blob([String(await get(route, params))], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  URL.revokeObjectURL(href);
}

/**
 * A POST that changes nothing.
 * @template {Route<"post">} R
 * @param {R} route @param {Params<"post", R>} params @param {Sent<"post", R>} body
 */
export function preview(route, params, body) {
  const request = { method: "POST", body: JSON.stringify(body), signal: AbortSignal.timeout(READ_TIMEOUT_MS) };
  return /** @type {Promise<Answer<"post", R>>} */ (call(urlOf(route, params), request));
}

/** The `Idempotency-Key` of each request that may or may not have gone through. @type {Map<string, string>} */
export const unanswered = new Map();

/**
 * Changes something. If the answer is lost, the same request is sent with the same key, and so takes effect once.
 * @template {Method} M @template {Route<M>} R
 * @param {M} method @param {R} route @param {Params<M, R>} params @param {Sent<M, R>} [fields]
 * @param {unknown} [occasion] Tells a repeat from a new request that looks the same.
 */
export async function send(method, route, params, fields, occasion) {
  const [url, body] = [urlOf(route, params), JSON.stringify(fields)];
  const identity = `${method} ${url} ${body} ${occasion}`;
  const key = unanswered.get(identity) ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
  const [headers, signal] = [{ "idempotency-key": key }, AbortSignal.timeout(WRITE_TIMEOUT_MS)];
  try {
    const answer = await call(url, { method: method.toUpperCase(), headers, body, signal });
    unanswered.delete(identity);
    return /** @type {Answer<M, R>} */ (answer);
  } catch (error) {
    if (error instanceof ApiError && (error.status === 0 || error.status >= 500 || error.code === "in_progress")) {
      unanswered.set(identity, key);
      error.message = `${error.message.replace(/\.?$/, ".")} It may have gone through, and it is safe to try again unchanged.`;
    }
    throw error;
  }
}

/** Every event type by name, without its schema. @param {AbortSignal} [signal] */
export async function getEventTypes(signal) {
  const types = [];
  /** @type {string | null | undefined} */
  let cursor;
  do {
    /** @type {Api["EventTypePage"]} */
    const found = await get("/event-types", { limit: 250, cursor, without_schemas: true }, signal);
    types.push(...found.event_types);
    cursor = found.next_cursor;
  } while (cursor);
  return types.sort((a, b) => a.type.localeCompare(b.type));
}

/** Those that a webhook can be given. */
export const getCatalogue = async () => (await getEventTypes()).filter(({ listing }) => !listing?.archived);

/** Gives `null` for something that is not there. @param {unknown} error */
export function orNull(error) {
  if (error instanceof ApiError && error.status === 404) return null;
  throw error;
}
