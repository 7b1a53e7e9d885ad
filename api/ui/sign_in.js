// What is shown to someone who has no valid token.
import { setToken } from "./api.js";
import { field } from "./dialogs.js";
import { h } from "./dom.js";
import { button } from "./widgets.js";

export function signInForm(problem, onSignIn) {
  const onsubmit = (event) => {
    event.preventDefault();
    setToken(event.target.token.value.trim());
    onSignIn();
  };
  const token = field(
    "Token",
    { name: "token", type: "password", required: true },
    "A key, the admin token or an app token. If you were sent a link, open that instead.",
  );
  return h(
    "form.card.stack.narrow",
    { onsubmit },
    h("h1", "Sign in"),
    h("p.problem", { role: "alert" }, problem),
    token,
    h("button.primary", "Sign in"),
  );
}

/** A customer has never seen a token, so this does not ask for one. */
export function expiredLink(signIn) {
  return h(
    "section.card.stack.narrow",
    h("h1", "This link has expired"),
    h("p", "Go back to the page that brought you here, and open it again. Your webhooks are not affected."),
    h(".row", button("Sign in with a token instead", signIn, "plain")),
  );
}
