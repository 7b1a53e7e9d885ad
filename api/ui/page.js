// One visit to an address: it loads the page's data, draws it, and keeps it up to date until the visitor leaves.
import { ApiError, get, queryOf } from "./api.js";
import { h } from "./dom.js";
import { sentence, time } from "./format.js";
import { button, card, empty, link } from "./widgets.js";

/** Things change most just after an action, so refreshes begin this often and then slow down. */
const FIRST_PAUSE_MS = 700;

/** @param {string} route @param {{ focus?: string }} [state] */
export function go(route, state) {
  history.pushState(state, "", `#${route}`);
  dispatchEvent(new Event("hashchange"));
}

export class Page {
  /** The longest pause between refreshes. A page may set it while it loads. */
  refreshEveryMs = 10_000;
  /** What the last action has to say. @type {Content} */
  notice = null;
  /** @type {Map<string, { value: unknown, at: number }>} */
  #kept = new Map();
  /** @type {View | null} */
  #view = null;
  /** @type {unknown} */
  #error = null;
  #loadedAt = 0;
  #pauseMs = FIRST_PAUSE_MS;
  #timer = 0;
  #loading = new AbortController();
  hasEnded = false;
  #load;
  #show;

  /**
   * @param {Api["Identity"]} me @param {string} address @param {Page | null} before
   * @param {(page: Page) => Promise<View>} load @param {(content: Content) => void} show
   */
  constructor(me, address, before, load, show) {
    const [route, query] = address.split("?");
    this.route = route;
    this.query = Object.fromEntries(new URLSearchParams(query));
    this.isAdmin = me.admin;
    this.hasDatabase = me.has_database;
    this.hasMail = me.has_mail;
    this.ownApp = me.app_id;
    this.isOperator = me.actor.kind !== "token";
    this.isStaff = me.actor.kind === "staff";
    this.mayRetry = me.may_retry;
    this.mayRead = me.scopes.includes("read");
    this.mayWrite = me.scopes.includes("write");
    this.#load = load;
    this.#show = show;
    if (before?.route === route) [this.notice, this.#kept] = [before.notice, before.#kept];
  }

  get signal() {
    return this.#loading.signal;
  }

  /** @template {Route<"get">} R @param {R} route @param {Params<"get", R>} [params] */
  get(route, params) {
    return get(route, params, this.signal);
  }

  /**
   * For what is costly or seldom changes. It is loaded again after an action, or once it is a minute old.
   * @template T @param {string} name @param {() => Promise<T>} load
   */
  async keep(name, load) {
    const known = this.#kept.get(name);
    const entry = known && Date.now() - known.at < 60_000 ? known : { value: await load(), at: Date.now() };
    this.#kept.set(name, entry);
    return /** @type {T} */ (entry.value);
  }

  /** Goes to the same page with other filters. @param {object} query @param {{ focus?: string }} [state] */
  setQuery(query, state) {
    const address = this.route + queryOf(query);
    return `#${address}` === location.hash ? this.refresh() : go(address, state);
  }

  /** Loads the page again at once, after an action. It never fails. @param {Content} [notice] */
  refresh(notice = this.notice) {
    [this.notice, this.#pauseMs] = [notice, FIRST_PAUSE_MS];
    this.#kept.clear();
    return this.update();
  }

  async update() {
    if (this.hasEnded) return;
    this.#stop();
    this.#loading = new AbortController();
    const [signal, startedAt] = [this.signal, Date.now()];
    const [result] = await Promise.allSettled([this.#load(this)]);
    if (signal.aborted) return;
    if (result.status === "fulfilled") [this.#view, this.#error, this.#loadedAt] = [result.value, null, startedAt];
    else this.#error = result.reason;
    if (this.#error instanceof ApiError && [403, 404].includes(this.#error.status)) this.#view = null;
    this.#show(this.#view ? [this.#staleNote(), this.#view()] : this.#failure());
    this.#pauseMs = Math.min(this.#pauseMs * 1.5, this.refreshEveryMs);
    if (this.refreshEveryMs < Infinity) this.#updateAfter(Math.max(this.#pauseMs, 3 * (Date.now() - startedAt)));
  }

  end() {
    this.hasEnded = true;
    this.#stop();
  }

  #stop() {
    clearTimeout(this.#timer);
    this.#loading.abort();
  }

  /** What a dialog covers may be about to be deleted, so that is not loaded. @param {number} pauseMs */
  #updateAfter(pauseMs) {
    const isUnseen = () => document.hidden || document.querySelector("dialog");
    this.#timer = setTimeout(() => (isUnseen() ? this.#updateAfter(FIRST_PAUSE_MS) : this.update()), pauseMs);
  }

  #staleNote() {
    if (!this.#error) return null;
    const since = ["This is how it was at ", time(this.#loadedAt / 1000), ". "];
    return h("p.notice.warn.stale", { role: "alert" }, h("strong", "Not up to date. "), since, sentence(this.#error));
  }

  #failure() {
    const isForbidden = this.#error instanceof ApiError && this.#error.status === 403;
    return cannotShow(isForbidden ? "Your key or link may not see this" : null, this.#error, () => this.refresh());
  }
}

/** @param {string | null} title @param {unknown} error @param {() => unknown} tryAgain */
export function cannotShow(title, error, tryAgain) {
  const actions = h(".row", button("Try again", tryAgain), link("/", "Go to the start"));
  return [h("h1", title ?? "This page cannot be shown"), card(null, null, empty(sentence(error), null, actions))];
}
