// The token, and calls to the API. No cookie is involved, so no other site can make a request in
// the user's name.

let token = "";

/** Storage may be denied inside a frame; the token then lasts until the page is reloaded. */
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

export function setToken(value) {
  token = value;
  stored((storage) => storage.setItem("token", value));
}

/** Moves a link's token out of the address bar and the history. Returns the token in use. */
export function takeToken() {
  if (location.hash.startsWith("#token=")) {
    setToken(location.hash.slice("#token=".length));
    history.replaceState(null, "", "#/");
  }
  token ||= stored((storage) => storage.getItem("token")) ?? "";
  return token;
}

/** A tag for templates, which escapes each value as part of a path. */
export function path(parts, ...values) {
  return String.raw({ raw: parts }, ...values.map(encodeURIComponent));
}

/** A number that JavaScript would spell differently, such as `1.10`, keeps its digits, where the browser can do that. */
export function keepSpelling(_key, value, context) {
  const isRespelled = typeof value === "number" && JSON.rawJSON && context.source !== String(value);
  return isRespelled ? JSON.rawJSON(context.source) : value;
}

/** The fields whose numbers are the API's own fractions, which pages calculate with. */
const FRACTIONS = ["latency_p50", "latency_p95", "progress", "rate_limit"];
const revive = (key, value, context) => (FRACTIONS.includes(key) ? value : keepSpelling(key, value, context));

export async function call(method, route, body) {
  const request = { method, headers: { authorization: `Bearer ${token}` }, body: body && JSON.stringify(body) };
  const response = await fetch(`../v1${route}`, request).catch(() => {
    throw new Error("The server cannot be reached. Check your connection.");
  });
  const answer = await response
    .text()
    .then((text) => JSON.parse(text, revive))
    .catch(() => ({}));
  if (response.ok) return answer;
  if (response.status === 401) dispatchEvent(new Event("refused"));
  throw new Error(answer.detail ?? `The server answered ${response.status}.`);
}

/** Empty values are left out. */
export const queryOf = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value));

export function get(route, query = {}) {
  return call("GET", `${route}?${queryOf(query)}`);
}

/** The event types that are not archived, by name. */
export async function getCatalogue() {
  const types = await getAll("/event-types", "event_types");
  return types.filter(({ listing }) => !listing?.archived).sort((a, b) => a.type.localeCompare(b.type));
}

/** Every row of a list. */
async function getAll(route, key, cursor) {
  const page = await get(route, { limit: 250, cursor });
  return page.next_cursor ? page[key].concat(await getAll(route, key, page.next_cursor)) : page[key];
}
