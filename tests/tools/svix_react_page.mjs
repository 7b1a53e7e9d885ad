// A customer's own portal, made of svix-react's hooks. It puts what they give on `window`.
import { createElement } from "react";
import { createRoot } from "react-dom/client";
import * as svix from "svix-react";

function Resend({ attempt }) {
  window.resend = svix.useAttemptFunctions(attempt).resendAttempt;
  return null;
}

function Portal() {
  const loaded = {
    endpoints: svix.useEndpoints(),
    endpoint: svix.useEndpoint("first"),
    secret: svix.useEndpointSecret("first"),
    headers: svix.useEndpointHeaders("first"),
    stats: svix.useEndpointStats("first"),
    endpointAttempts: svix.useEndpointMessageAttempts("first"),
    attempted: svix.useAttemptedMessages("first"),
    eventTypes: svix.useEventTypes(),
    messages: svix.useMessages(),
    message: svix.useMessage("one"),
    messageEndpoints: svix.useMessageEndpoints("one"),
    attempts: svix.useMessageAttempts("one"),
  };
  Object.assign(window, { loaded, form: svix.useNewEndpoint(), functions: svix.useEndpointFunctions("first") });
  const attempt = loaded.attempts.data?.[0];
  return attempt ? createElement(Resend, { attempt }) : null;
}

window.start = (serverUrl, token) =>
  createRoot(document.querySelector("main")).render(
    createElement(svix.SvixProvider, { token, appId: "acme", options: { serverUrl } }, createElement(Portal)),
  );
