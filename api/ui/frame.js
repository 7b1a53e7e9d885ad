// The portal inside another product's page. Only the origins in `embed_origins` can be that page.
import { appOfToken, currentToken, setToken } from "./session.js";

const HOST_ANSWER_MS = 5000;
const isFramed = window.parent !== window;
const option = (/** @type {string} */ name) => new URLSearchParams(location.search).get(name);

export const isEmbedded = () =>
  option("embedded") === null ? isFramed : !/^(false|0)$/.test(option("embedded") ?? "");

/** A frame cannot see its host's theme, and most are light. */
export function applyOptions() {
  const theme = ["light", "dark"].find((name) => name === option("theme"));
  document.documentElement.style.colorScheme = theme ?? (isEmbedded() ? "light" : "");
  document.documentElement.classList.toggle("embedded", isEmbedded());
}

const sizes = new ResizeObserver(() => {
  const parts = [document.body, ...document.querySelectorAll("dialog")];
  const height = Math.ceil(Math.max(...parts.map((part) => part.offsetTop + part.offsetHeight)));
  if (isFramed) parent.postMessage({ type: "hookladder:height", height }, "*");
});
sizes.observe(document.body);

/**
 * A frame that is as tall as its content is seldom in view as a whole. So a dialog or a toast appears near the focus.
 * @param {HTMLElement} element
 */
export function placeNearFocus(element) {
  if (!isEmbedded()) return;
  const top = (document.activeElement?.getBoundingClientRect().top ?? 0) + scrollY;
  element.style.top = `${Math.max(8, top - 60)}px`;
  sizes.observe(element);
}

/** Requests that are refused together ask once. @type {Promise<boolean> | null} */
let renewal = null;

/** Asks the host for a new token, and returns whether it gave one. */
export function renewToken() {
  if (!isFramed) return false;
  renewal ??= new Promise((resolve) => {
    window.onmessage = ({ source, data }) => {
      if (source !== parent || data?.type !== "hookladder:token" || typeof data.token !== "string") return;
      const isSameApp = !currentToken() || appOfToken(data.token) === appOfToken();
      if (isSameApp) setToken(data.token);
      resolve(isSameApp);
    };
    parent.postMessage({ type: "hookladder:token-needed" }, "*");
    setTimeout(resolve, HOST_ANSWER_MS, false);
  }).finally(() => {
    renewal = null;
  });
  return renewal;
}
