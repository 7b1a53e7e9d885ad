// Signs in, and shows the page that the address names.
import { get, path, setToken, takeToken } from "./api.js";
import { field } from "./dialogs.js";
import { h } from "./dom.js";
import apps from "./pages/apps.js";
import catalogue from "./pages/catalogue.js";
import { deadLetter, deadLetters } from "./pages/dead_letters.js";
import delivery from "./pages/delivery.js";
import overview from "./pages/overview.js";
import webhook from "./pages/webhook.js";
import webhooks from "./pages/webhooks.js";
import { button, card, empty, link, toast } from "./widgets.js";

const ROUTES = [
  [/^\/$/, overview],
  [/^\/apps$/, apps],
  [/^\/apps\/([\w-]+)$/, webhooks],
  [/^\/apps\/([\w-]+)\/webhooks\/([\w-]+)$/, webhook],
  [/^\/apps\/([\w-]+)\/deliveries\/([\w-]+)$/, delivery],
  [/^\/dead-letters$/, deadLetters],
  [/^\/dead-letters\/([\w-]+)$/, deadLetter],
  [/^\/events$/, catalogue],
];

const [header, main] = ["header", "main"].map((tag) => document.querySelector(tag));

/** Stands for the page that is showing. What an earlier one still has running stops. */
let visit;

function present(nav, content) {
  const brand = h(".brand", h("img", { src: "icon.svg", alt: "", width: 24, height: 24 }), "Hookladder");
  header.replaceChildren(brand, ...nav);
  main.replaceChildren(...h("div", content).childNodes);
  document.title = `${main.querySelector("h1, h2").textContent} · Hookladder`;
  main.focus({ preventScroll: true });
}

function signIn(problem) {
  visit = {};
  setToken("");
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(event.target.token.value.trim());
    go("/");
  };
  const token = field(
    "Token",
    { name: "token", type: "password", required: true },
    "The admin token or an app token. If you were sent a link, open that instead.",
  );
  present(
    [],
    h(
      "form.card.stack.narrow",
      { onsubmit },
      h("h1", "Sign in"),
      h("p.problem", { role: "alert" }, problem),
      token,
      h("button.primary", "Sign in"),
    ),
  );
}

function navigation(me, route) {
  const own = me.admin
    ? { Overview: "/", Apps: "/apps", "Dead letters": "/dead-letters" }
    : { Webhooks: path`/apps/${me.app_id}` };
  const links = Object.entries({ ...own, Events: "/events" }).map(([label, to]) =>
    h("a", { href: `#${to}`, "aria-current": (route === to || route.startsWith(`${to}/`)) && "page" }, label),
  );
  return [h("nav", links), button("Sign out", () => signIn())];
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
    if (!me.admin && ["", "#/"].includes(location.hash)) history.replaceState(null, "", `#${path`/apps/${me.app_id}`}`);
    const route = location.hash.slice(1) || "/";
    nav = navigation(me, route);
    const [pattern, render] = ROUTES.find(([pattern]) => pattern.test(route)) ?? [];
    if (!render) throw new Error("there is no such page");
    const page = {
      admin: me.admin,
      mayWrite: me.scopes.includes("write"),
      keep: (...task) => keep(own, ...task),
      go,
      reload: show,
    };
    content = await render(page, ...route.match(pattern).slice(1));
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

addEventListener("refused", () => signIn("The token or link is wrong, has expired or was revoked. Ask for a new one."));
addEventListener("hashchange", () => {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  show().then(() => scrollTo(0, 0));
});
show();
