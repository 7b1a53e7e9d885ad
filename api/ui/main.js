// Signs in, and shows the page that the address names.
import { get, path, queryOf, setToken, takeToken } from "./api.js";
import { brandMark, brandName } from "./brand.js";
import { h } from "./dom.js";
import apps from "./pages/apps.js";
import audit from "./pages/audit.js";
import catalogue from "./pages/catalogue.js";
import { deadLetter, deadLetters } from "./pages/dead_letters.js";
import delivery from "./pages/delivery.js";
import event from "./pages/event.js";
import events from "./pages/events.js";
import keys from "./pages/keys.js";
import overview from "./pages/overview.js";
import queues from "./pages/queues.js";
import webhook from "./pages/webhook.js";
import webhooks from "./pages/webhooks.js";
import { expiredLink, signInForm } from "./sign_in.js";
import { button, card, empty, link, toast } from "./widgets.js";

const ROUTES = [
  [/^\/$/, overview],
  [/^\/apps$/, apps],
  [/^\/apps\/([\w-]+)$/, webhooks],
  [/^\/apps\/([\w-]+)\/webhooks\/([\w-]+)$/, webhook],
  [/^\/apps\/([\w-]+)\/deliveries\/([\w-]+)$/, delivery],
  [/^\/apps\/([\w-]+)\/events$/, events],
  [/^\/apps\/([\w-]+)\/events\/([\w:%-]+)$/, event],
  [/^\/apps\/([\w-]+)\/audit$/, audit],
  [/^\/audit$/, audit],
  [/^\/dead-letters$/, deadLetters],
  [/^\/dead-letters\/([\w-]+)$/, deadLetter],
  [/^\/catalogue$/, catalogue],
  [/^\/keys$/, keys],
  [/^\/queues$/, queues],
];

const [header, main] = ["header", "main"].map((tag) => document.querySelector(tag));

/** Stands for the page that is showing. What an earlier one still has running stops. */
let visit;

function present(nav, content) {
  header.replaceChildren(brandMark(), ...nav);
  main.replaceChildren(...h("div", content).childNodes);
  document.title = `${main.querySelector("h1, h2").textContent} · ${brandName}`;
  main.focus({ preventScroll: true });
}

function signIn(problem) {
  visit = {};
  setToken("");
  present(
    [],
    signInForm(problem, () => go("/")),
  );
}

function refused() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  if (!takeToken().startsWith("hlt.")) return signIn("The token is wrong, has expired or was revoked.");
  // The app's token stays, so that reloading the page says the same.
  visit = {};
  present(
    [],
    expiredLink(() => signIn()),
  );
}

function navigation(me, route) {
  const links = me.app_id
    ? { Webhooks: path`/apps/${me.app_id}`, Events: path`/apps/${me.app_id}/events`, Catalogue: "/catalogue" }
    : {
        Overview: "/",
        Apps: "/apps",
        "Dead letters": "/dead-letters",
        "Audit trail": "/audit",
        Catalogue: "/catalogue",
        Queues: "/queues",
        ...(me.admin && { Keys: "/keys" }),
      };
  const current = Object.values(links).findLast((to) => route === to || route.startsWith(`${to}/`));
  const anchor = ([label, to]) => h("a", { href: `#${to}`, "aria-current": to === current && "page" }, label);
  return [h("nav", Object.entries(links).map(anchor)), button("Sign out", () => signIn())];
}

/** Runs `update` now, and again every so often while the page is showing. */
async function keep(own, update, every) {
  await update();
  const again = async () => {
    if (visit !== own) return;
    // What a dialog covers may be about to be deleted.
    if (!document.hidden && !document.querySelector("dialog"))
      await update().catch((error) => visit === own && toast(`Not up to date: ${error.message}`));
    setTimeout(again, every);
  };
  setTimeout(again, every);
}

async function show() {
  if (!takeToken()) return signIn();
  visit = {};
  const own = visit;
  let [nav, content] = [[button("Sign out", () => signIn())], null];
  try {
    const me = await get("/me");
    if (me.app_id && ["", "#/"].includes(location.hash)) history.replaceState(null, "", `#${path`/apps/${me.app_id}`}`);
    const [route, query] = (location.hash.slice(1) || "/").split("?");
    nav = navigation(me, route);
    const [pattern, render] = ROUTES.find(([pattern]) => pattern.test(route)) ?? [];
    if (!render) throw new Error("there is no such page");
    const page = {
      isOperator: !me.app_id,
      query: Object.fromEntries(new URLSearchParams(query)),
      /** Keeps a search in the address, so that Back returns to it. */
      setQuery: (values) => history.replaceState(null, "", `#${route}?${queryOf(values)}`),
      mayWrite: me.scopes.includes("write"),
      keep: (...task) => keep(own, ...task),
      go,
      reload: show,
    };
    content = await render(page, ...route.match(pattern).slice(1).map(decodeURIComponent));
  } catch (error) {
    const hint = error.message[0].toUpperCase() + error.message.slice(1);
    content = card(
      null,
      null,
      empty("This page cannot be shown", hint, h(".row", button("Try again", show), link("/", "Go to the start"))),
    );
  }
  if (visit === own) present(nav, content);
}

function go(route) {
  history.pushState(null, "", `#${route}`);
  return show();
}

addEventListener("refused", refused);
addEventListener("hashchange", () => {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  show().then(() => scrollTo(0, 0));
});
show();
