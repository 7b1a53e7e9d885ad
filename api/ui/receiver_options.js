// What a receiver may demand of a webhook: a token, a certificate, a public-key signature, a challenge.
import { h } from "./dom.js";
import { checkbox, field, group, InputError, select, textField } from "./fields.js";
import { time } from "./format.js";
import { badge } from "./widgets.js";

const THIRTY_DAYS = 30 * 86400;

/** @param {number | null | undefined} seconds */
function expiry(seconds) {
  if (!seconds) return null;
  const left = seconds - Date.now() / 1000;
  const warning = left < THIRTY_DAYS && badge(left < 0 ? "Expired" : "Expires soon", left < 0 ? "bad" : "warn");
  return h("span", `Valid until ${new Date(seconds * 1000).toLocaleDateString()} `, warning);
}

/** @param {Api["Webhook"]} webhook */
export const describeReceiver = ({ oauth2, tls, endpoint_id, public_keys, verified_at, template }) => ({
  Body: template && (template.startsWith("preset:") ? template : "Made by a template"),
  "OAuth 2": oauth2 && `${oauth2.client_id} at ${oauth2.token_url}`,
  "Client certificate": expiry(tls?.client_certificate_expires_at),
  "Own authority": expiry(tls?.ca_expires_at),
  "Endpoint id": endpoint_id && h("code", endpoint_id),
  "Public keys": endpoint_id && public_keys.map((key) => h("div", h("code", key))),
  Verified: verified_at && time(verified_at),
});

/** @param {Api["OAuth2"] | null | undefined} stored */
function oauth2Fields(stored) {
  const secret = { name: "oauth2.client_secret", type: "password", autocomplete: "new-password" };
  const places = { "In a header": "basic", "In the body": "body" };
  return group(
    "OAuth 2",
    "oauth2",
    "Each request then carries a bearer token. Empty the token URL and the client id to stop that.",
    field("Token URL", { name: "oauth2.token_url", type: "url", value: stored?.token_url }),
    h(
      ".sides.small",
      field("Client id", { name: "oauth2.client_id", value: stored?.client_id }),
      field("Client secret", { ...secret, placeholder: stored && "Unchanged" }),
      field("Scope", { name: "oauth2.scope", value: stored?.scope }),
      field("Audience", { name: "oauth2.audience", value: stored?.audience }),
      field("Resource", { name: "oauth2.resource", value: stored?.resource }),
    ),
    select(
      "Where to send the id and secret",
      { name: "oauth2.client_auth", value: stored?.client_auth ?? "basic" },
      places,
    ),
  );
}

/** @param {Form} form @param {boolean} isStored @returns {Api["OAuth2"] | null} */
function readOAuth2(form, isStored) {
  const names = ["token_url", "client_id", "client_secret", "scope", "audience", "resource"];
  const [token_url, client_id, client_secret, scope, audience, resource] = names.map(
    (name) => form.text(`oauth2.${name}`) || null,
  );
  if (!token_url && !client_id && !client_secret && (isStored || !(scope || audience || resource))) return null;
  if (!token_url)
    throw new InputError("oauth2.token_url", "Enter the token URL, or empty the other fields of OAuth 2.");
  if (!client_id) throw new InputError("oauth2.client_id", "Enter the client id, or empty the token URL.");
  const client_auth = form.text("oauth2.client_auth") === "body" ? "body" : "basic";
  return { token_url, client_id, client_secret, scope, audience, resource, client_auth };
}

/** @param {Api["Tls"] | null | undefined} stored */
function tlsFields(stored) {
  const certificate = { rows: 3, placeholder: "-----BEGIN CERTIFICATE-----" };
  const key = { rows: 3, placeholder: stored?.client_certificate ? "Unchanged" : "In PEM, without a passphrase" };
  return group(
    "TLS",
    "tls",
    null,
    textField("Client certificate", {
      name: "tls.client_certificate",
      value: stored?.client_certificate,
      ...certificate,
    }),
    textField("Its private key", { name: "tls.client_key", ...key }),
    textField("An authority to trust", { name: "tls.ca", value: stored?.ca, ...certificate }),
  );
}

/** @param {Partial<Api["Webhook"]>} webhook */
export function receiverSection({ also_sign = [], require_verification, oauth2, tls }) {
  const hasKeyPair = also_sign.includes("v2a");
  const content = h(
    ".stack",
    checkbox({ name: "also_sign", value: "v2a", checked: hasKeyPair }, "Also sign with a key pair (v2a)"),
    checkbox(
      { name: "require_verification", checked: require_verification },
      "Hold deliveries until the receiver has answered a challenge",
    ),
    oauth2Fields(oauth2),
    tlsFields(tls),
  );
  const open = Boolean(hasKeyPair || require_verification || oauth2 || tls);
  /** @param {Form} form @returns {Readers<Api["WebhookChange"]>} */
  const readers = (form) => ({
    oauth2: () => readOAuth2(form, Boolean(oauth2)),
    tls: () => ({
      client_certificate: form.text("tls.client_certificate") || null,
      client_key: form.text("tls.client_key") || null,
      ca: form.text("tls.ca") || null,
    }),
    also_sign: () => [...also_sign.filter((name) => name !== "v2a"), ...form.all("also_sign")],
    require_verification: () => form.has("require_verification"),
  });
  return { fields: () => h("details", { open }, h("summary", "Authentication"), content), readers };
}
