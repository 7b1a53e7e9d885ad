// Signs in, and shows the page that the address names.
import { ApiError, get, path, send, unanswered } from "./api.js";
import { brandMark, brandName, hasPublicCatalogue } from "./brand.js";
import { closeDialogs } from "./dialogs.js";
import { draw, focusOn, h, partOfPage } from "./dom.js";
import { applyOptions, isEmbedded, renewToken } from "./frame.js";
import { cannotShow, Page } from "./page.js";
import appSettings from "./pages/app_settings.js";
import apps from "./pages/apps.js";
import audit from "./pages/audit.js";
import { catalogue, eventType } from "./pages/catalogue.js";
import { deadLetter, deadLetters } from "./pages/dead_letters.js";
import delivery from "./pages/delivery.js";
import event from "./pages/event.js";
import events from "./pages/events.js";
import find from "./pages/find.js";
import keys from "./pages/keys.js";
import links from "./pages/links.js";
import overview from "./pages/overview.js";
import queues from "./pages/queues.js";
import replays from "./pages/replays.js";
import usage from "./pages/usage.js";
import webhook from "./pages/webhook.js";
import webhooks from "./pages/webhooks.js";
import { appOfToken, borrowToken, currentToken, openLink, remember, setToken, signOutOtherTabs } from "./session.js";
import { noLink, signInForm } from "./sign_in.js";
import { finishSignIn, sessionOfToken } from "./staff.js";
import { button, toast } from "./widgets.js";

/** A `*` stands for one part of the address, which the page gets. @type {Record<string, (page: Page, ...ids: string[]) => Promise<View>>} */
const ROUTES = {
  "/": overview,
  "/apps": apps,
  "/apps/*": webhooks,
  "/apps/*/webhooks/*": webhook,
  "/apps/*/deliveries/*": delivery,
  "/apps/*/events": events,
  "/apps/*/events/*": event,
  "/apps/*/links": links,
  "/apps/*/replays": replays,
  "/apps/*/audit": audit,
  "/apps/*/settings": appSettings,
  "/audit": audit,
  "/dead-letters": deadLetters,
  "/dead-letters/*": deadLetter,
  "/replays": replays,
  "/catalogue": catalogue,
  "/catalogue/*": eventType,
  "/find": find,
  "/keys": keys,
  "/usage": usage,
  "/queues": queues,
};

/** Someone who reads the public catalogue without a token. @type {Api["Identity"]} */
const VISITOR = {
  admin: false,
  app_id: null,
  scopes: [],
  actor: { kind: "token" },
  has_database: false,
  has_mail: false,
  may_retry: false,
};

const [header, main] = [partOfPage("header"), partOfPage("main")];

/** @type {Page | null} */
let page = null;
/** The holder of the token. @type {{ token: string | null, me: Api["Identity"] } | null} */
let known = null;
/** Counts the visits, so that one which is overtaken while it signs in can tell. */
let visits = 0;

/** @param {string} key Content with another key begins afresh. @param {Content} content @param {Content} [nav] @param {Content} [action] */
function present(key, content, nav, action) {
  draw(header, [!isEmbedded() && brandMark(), nav, !isEmbedded() && action]);
  draw(main, h(".stack", { key }, content));
  document.title = [main.querySelector("h1")?.textContent, brandName].filter(Boolean).join(" · ");
}

function leave() {
  visits += 1;
  page?.end();
  main.ariaBusy = null;
}

/** @param {string} [problem] */
function askForToken(problem) {
  leave();
  setToken("");
  present("sign in", signInForm(problem, visit));
}

/** A customer has never seen a token, so they are not asked for one. @param {string} title */
function askForLink(title) {
  leave();
  present("no link", noLink(title, isEmbedded() ? null : () => askForToken()));
}

function signOut() {
  const wasCustomer = appOfToken();
  history.replaceState(null, "", "#/");
  askForToken();
  if (wasCustomer) askForLink("You have signed out");
}

/** An app's token stays, so that reloading the page says the same. */
function refused() {
  closeDialogs();
  if (appOfToken() || isEmbedded()) askForLink("This link has expired");
  else
    askForToken(
      sessionOfToken() ? "Your session has ended. Sign in again." : "The token is wrong, has expired or was revoked.",
    );
}

/** @param {Api["Identity"]} me @param {string} route */
function navigation(me, route) {
  const links = me.app_id
    ? { Webhooks: path`/apps/${me.app_id}`, Events: path`/apps/${me.app_id}/events`, Catalogue: "/catalogue" }
    : {
        Overview: "/",
        Apps: "/apps",
        ...(me.has_database && { Find: "/find", Usage: "/usage" }),
        "Dead letters": "/dead-letters",
        Replays: "/replays",
        "Audit trail": "/audit",
        Catalogue: "/catalogue",
        Queues: "/queues",
        ...(me.admin && { Keys: "/keys" }),
      };
  const current = Object.values(links).findLast((to) => route === to || route.startsWith(`${to}/`));
  const anchors = Object.entries(links).map(([label, to]) =>
    h("a", { href: `#${to}`, "aria-current": to === current && "page" }, label),
  );
  return h("nav", { "aria-label": "Main" }, anchors);
}

/** @param {Page} page */
async function load(page) {
  for (const [pattern, loadPage] of Object.entries(ROUTES)) {
    const match = page.route.match(`^${pattern.replaceAll("*", "([^/]+)")}$`);
    if (match) return loadPage(page, ...match.slice(1).map(decodeURIComponent));
  }
  throw new ApiError("there is no such page", 404);
}

async function identify() {
  if (!currentToken() && hasPublicCatalogue && /^#\/catalogue([/?]|$)/.test(location.hash)) return VISITOR;
  if (currentToken() === null && !(await renewToken())) await borrowToken();
  if (!currentToken()) return null;
  if (known?.token !== currentToken()) {
    [known, page] = [{ me: await get("/me"), token: currentToken() }, null];
  }
  return known.me;
}

/** Puts the view and the focus where they were when the visitor left, or else where the new content begins. @param {boolean} isNewRoute */
function restorePlace(isNewRoute) {
  const { scrolledTo, focus } = history.state ?? {};
  const target = focus && main.querySelector(focus);
  if (target || (isNewRoute && document.hasFocus())) focusOn(target || main);
  if (scrolledTo !== undefined) scrollTo(0, scrolledTo);
  else if (target) target.scrollIntoView();
  else if (isNewRoute) scrollTo(0, 0);
}

async function visit() {
  leave();
  const number = visits;
  closeDialogs();
  openLink();
  applyOptions();
  const signOutButton = button("Sign out", async () => {
    const id = sessionOfToken();
    const cannotEnd = () => toast("The server could not end your session, which lasts until it expires.");
    if (id) await send("delete", "/sessions/{id}", { id }).catch(cannotEnd);
    signOutOtherTabs();
    signOut();
  });
  const [result] = await Promise.allSettled([identify()]);
  if (number !== visits) return;
  if (result.status === "rejected") return present("", cannotShow(null, result.reason, visit), null, signOutButton);
  const me = result.value;
  const isCustomersAddress = currentToken() === null && /^#\/apps\/[^/]+/.test(location.hash);
  if (!me) return isEmbedded() || isCustomersAddress ? askForLink("This page needs a new link") : askForToken();

  if (me.app_id && ["", "#/"].includes(location.hash)) history.replaceState(null, "", `#${path`/apps/${me.app_id}`}`);
  const address = location.hash.slice(1) || "/";
  const route = address.split("?")[0];
  const isNewRoute = page?.route !== route;
  const show = (/** @type {Content} */ content) =>
    me === VISITOR
      ? present(route, content)
      : present(route, content, navigation(me, route), [
          me.actor.kind === "staff" && h("span.muted", me.actor.name),
          signOutButton,
        ]);
  remember(`address of ${route}`, address);
  if (isNewRoute) {
    unanswered.clear();
    show(h("p.muted.loading", { role: "status" }, "Loading…"));
  }
  main.ariaBusy = "true";
  page = new Page(me, address, page, load, show);
  await page.update();
  if (number !== visits) return;
  main.ariaBusy = null;
  restorePlace(isNewRoute);
}

history.scrollRestoration = "manual";
addEventListener("scrollend", () => main.ariaBusy || history.replaceState({ scrolledTo: scrollY }, ""));
addEventListener("refused", refused);
addEventListener("signedout", signOut);
addEventListener("hashchange", visit);
main.replaceChildren();
const problem = await finishSignIn();
if (problem) askForToken(problem);
else visit();
