// What is shown to someone who has no valid token.
import { hasSignIn } from "./brand.js";
import { h } from "./dom.js";
import { field, InputError, showProblem } from "./fields.js";
import { setToken } from "./session.js";
import { beginSignIn } from "./staff.js";
import { button } from "./widgets.js";

/** @param {string | undefined} problem @param {() => unknown} onSignIn */
export function signInForm(problem, onSignIn) {
  const onsubmit = (/** @type {SubmitEvent & { target: HTMLFormElement }} */ event) => {
    event.preventDefault();
    const token = String(new FormData(event.target).get("token")).trim();
    if (/[^ -~]/.test(token)) {
      const stray = "This has a character that no token has, perhaps an invisible one. Copy it again.";
      return showProblem(event.target, new InputError("token", stray));
    }
    setToken(token);
    onSignIn();
  };
  return h(
    "form.card.stack.narrow",
    { onsubmit },
    h("h1", "Sign in"),
    h("p", "If a link in another product brought you here, go back there and open it again."),
    h("p.problem", { role: "alert" }, problem),
    hasSignIn && button("Sign in with your work account", beginSignIn, "primary"),
    field("Token", { name: "token", type: "password", required: true }),
    h(hasSignIn ? "button" : "button.primary", "Sign in"),
  );
}

/** @param {string} title @param {(() => unknown) | null} signIn */
export function noLink(title, signIn) {
  const advice = signIn ? "Go back to the page that brought you here, and open it again." : "Reload this page.";
  return h(
    "section.card.stack.narrow",
    h("h1", title),
    h("p", advice, " Your webhooks are not affected."),
    signIn && h(".row", button("Sign in with a token instead", signIn, "plain")),
  );
}
