// What a receiver may demand of a webhook: a token, a certificate, a public-key signature, a challenge.
import { checkbox, field, select, textField } from "./dialogs.js";
import { h } from "./dom.js";
import { time } from "./format.js";
import { badge } from "./widgets.js";

const THIRTY_DAYS = 30 * 86400;

function expiry(seconds) {
  if (!seconds) return null;
  const left = seconds - Date.now() / 1000;
  const warning = left < THIRTY_DAYS && badge(left < 0 ? "Expired" : "Expires soon", left < 0 ? "bad" : "warn");
  return h("span", `Valid until ${new Date(seconds * 1000).toLocaleDateString()} `, warning);
}

/** Only those that are set, by their labels. */
export function describeReceiver({ oauth2, tls, endpoint_id, public_keys, verified_at, template }) {
  const options = {
    Body: template && (template.startsWith("preset:") ? template : "Made by a template"),
    "OAuth 2": oauth2 && `${oauth2.client_id} at ${oauth2.token_url}`,
    "Client certificate": expiry(tls?.client_certificate_expires_at),
    "Own authority": expiry(tls?.ca_expires_at),
    "Endpoint id": endpoint_id && h("code", endpoint_id),
    "Public keys": endpoint_id && public_keys.map((key) => h("div", h("code", key))),
    Verified: verified_at && time(verified_at),
  };
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value));
}

function oauth2Fields(stored) {
  const clientAuth = select("Where to send the id and secret", "client_auth", {
    "In a header": "basic",
    "In the body": "body",
  });
  clientAuth.querySelector("select").value = stored?.client_auth ?? "basic";
  const secret = { name: "client_secret", type: "password", autocomplete: "new-password" };
  return h(
    "fieldset.stack.snug",
    h("legend", "OAuth 2"),
    h("p.muted", "Each request then carries a bearer token. Empty the token URL to stop that."),
    field("Token URL", { name: "token_url", type: "url", value: stored?.token_url }),
    h(
      ".sides.small",
      field("Client id", { name: "client_id", value: stored?.client_id }),
      field("Client secret", { ...secret, placeholder: stored && "Unchanged" }),
      field("Scope", { name: "scope", value: stored?.scope }),
      field("Audience", { name: "audience", value: stored?.audience }),
      clientAuth,
    ),
  );
}

function tlsFields(stored) {
  const certificate = { rows: 3, placeholder: "-----BEGIN CERTIFICATE-----" };
  const key = { rows: 3, placeholder: stored?.client_certificate ? "Unchanged" : "In PEM, without a passphrase" };
  return h(
    "fieldset.stack.snug",
    h("legend", "TLS"),
    textField("Client certificate", { name: "client_certificate", ...certificate }, stored?.client_certificate),
    textField("Its private key", { name: "client_key", ...key }),
    textField("An authority to trust", { name: "ca", ...certificate }, stored?.ca),
  );
}

/** The fields for a form, and a function that reads them as a change. */
export function receiverFields(webhook = { also_sign: [] }) {
  const hasKeyPair = webhook.also_sign.includes("v2a");
  const read = (form) => {
    const texts = (...names) => Object.fromEntries(names.map((name) => [name, form.get(name).trim() || null]));
    const oauth2 = texts("token_url", "client_secret", "scope", "audience", "client_auth");
    return {
      oauth2: oauth2.token_url && { ...oauth2, client_id: form.get("client_id").trim() },
      tls: texts("client_certificate", "client_key", "ca"),
      also_sign: [...webhook.also_sign.filter((name) => name !== "v2a"), ...form.getAll("also_sign")],
      require_verification: form.has("require_verification"),
    };
  };
  const content = h(
    ".stack",
    checkbox({ name: "also_sign", value: "v2a", checked: hasKeyPair }, "Also sign with a key pair (v2a)"),
    checkbox(
      { name: "require_verification", checked: webhook.require_verification },
      "Hold deliveries until the receiver has answered a challenge",
    ),
    oauth2Fields(webhook.oauth2),
    tlsFields(webhook.tls),
  );
  const open = Boolean(hasKeyPair || webhook.require_verification || webhook.oauth2 || webhook.tls);
  return { element: h("details", { open }, h("summary", "Authentication"), content), read };
}
