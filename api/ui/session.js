// The token, and where it comes from: a link, this tab's storage, or another tab. No cookie is involved, so no other site
// can make a request in the user's name.

/** How long other tabs get to offer their token. */
const TABS_ANSWER_MS = 400;
const LINK_OPTIONS = ["theme", "embedded"];

/** Stands in for the browser's storage, which may be denied inside a frame. @type {Map<string, string>} */
const memory = new Map();

/** @param {string} name @param {"sessionStorage" | "localStorage"} [where] */
export function recall(name, where = "sessionStorage") {
  try {
    return window[where].getItem(name);
  } catch {
    return memory.get(name) ?? null;
  }
}

/** @param {string} name @param {string} value @param {"sessionStorage" | "localStorage"} [where] */
export function remember(name, value, where = "sessionStorage") {
  try {
    window[where].setItem(name, value);
  } catch {
    memory.set(name, value);
  }
}

/** Two frames of one tab share its storage, and may show different apps. So each keeps its own copy here. */
let token = recall("token");

/** It is empty after signing out, and `null` in a new tab. */
export const currentToken = () => token;

/** @param {string} value */
export function setToken(value) {
  token = value;
  remember("token", value);
}

/** The app of an app token. Keys and the admin token have none. */
export const appOfToken = (text = token) => text?.match(/^hlt\.([\w-]+)\./)?.[1];

/** The route that a link's `page` names. @param {string} page */
function routeOfPage(page) {
  const [app, rest] = [appOfToken(), page.replace(/^\//, "")];
  if (!app || rest.startsWith("catalogue")) return `/${rest}`;
  return ["", "webhooks"].includes(rest) ? `/apps/${app}` : `/apps/${app}/${rest}`;
}

/** Moves a link's token out of the address bar and the history. Its options stay, in the query. */
export function openLink() {
  if (!location.hash.startsWith("#token=")) return;
  const [first, ...others] = location.hash.slice("#token=".length).split("&");
  setToken(first);
  const given = new URLSearchParams([location.search, ...others].join("&"));
  const options = new URLSearchParams([...given].filter(([name]) => LINK_OPTIONS.includes(name)));
  const address = `${options.size > 0 ? `?${options}` : location.pathname}#${routeOfPage(given.get("page") ?? "")}`;
  history.replaceState(null, "", address);
}

/** A frame gets its token from its host alone, and shares it with no tab. */
const tabs = window.parent === window ? new BroadcastChannel("tokens") : null;

/** Whether this tab's token may see the page at `address`. @param {string} address */
const maySee = (address) =>
  !appOfToken() || new RegExp(`^(#/?$|#/(catalogue|apps/${appOfToken()})([/?]|$))|^$`).test(address);

tabs?.addEventListener("message", ({ data: { wantedFor, signedOut } }) => {
  if (!token) return;
  if (signedOut === token) dispatchEvent(new Event("signedout"));
  if (wantedFor !== undefined && maySee(wantedFor)) tabs.postMessage({ offered: token, offeredFor: wantedFor });
});

/** Other tabs may have borrowed the token. */
export const signOutOtherTabs = () => tabs?.postMessage({ signedOut: token });

/** For a link that has been opened in a new tab. If the tabs that may see its page have different tokens, it takes none. */
export async function borrowToken() {
  if (!tabs) return;
  const offers = new Set();
  tabs.onmessage = ({ data }) => data.offeredFor === location.hash && offers.add(data.offered);
  tabs.postMessage({ wantedFor: location.hash });
  await new Promise((resolve) => setTimeout(resolve, TABS_ANSWER_MS));
  if (offers.size === 1) setToken([...offers][0]);
}
