// Signs staff in through the OpenID Connect provider. The tab keeps the server's challenge while it is away there.
import { send } from "./api.js";
import { sentence } from "./format.js";
import { currentToken, recall, remember, setToken } from "./session.js";

export async function beginSignIn() {
  const { url, challenge } = await send("post", "/sign-in", undefined);
  remember("challenge", challenge);
  remember("address before signing in", location.hash);
  location.assign(url);
}

/** If the provider has just sent the browser back, it gets the session. It returns what went wrong, if anything. */
export async function finishSignIn() {
  const [answer, challenge] = [new URLSearchParams(location.search), recall("challenge")];
  const [code, state] = [answer.get("code"), answer.get("state")];
  if (!state) return undefined;
  history.replaceState(null, "", location.pathname + (recall("address before signing in") ?? ""));
  // Anyone can make a link with such an answer, so without a challenge it means nothing.
  if (!challenge)
    return currentToken() ? undefined : "This tab has not begun to sign in at this address. Try again from here.";
  remember("challenge", "");
  if (!code)
    return sentence(`Signing in failed: the provider says ${answer.get("error_description") ?? answer.get("error")}`);
  try {
    setToken((await send("post", "/sessions", undefined, { challenge, code, state })).token ?? "");
    return undefined;
  } catch (error) {
    return sentence(error).replace(/ It may have gone through.*/, "");
  }
}

/** The id of the session, if the token is a session's. */
export const sessionOfToken = () => currentToken()?.match(/^hls\.(\w+)\./)?.[1];
