// Adds and edits webhooks.
import { get, getCatalogue, path, send } from "./api.js";
import { destinationSection } from "./destinations.js";
import { ask, showOnce } from "./dialogs.js";
import { h } from "./dom.js";
import { checkbox, field, group } from "./fields.js";
import { go } from "./page.js";
import { receiverSection } from "./receiver_options.js";
import { eventPicker } from "./subscription.js";
import { templateSection } from "./template_editor.js";
import { optionSection } from "./webhook_options.js";

/** @type {Record<string, string>} */
const CREDENTIALS = {
  destination: "the AWS credentials",
  oauth2: "OAuth 2",
  "tls.client_certificate": "the client certificate",
};

/** @param {Api["ShownSecrets"]} secrets */
export function showSecret({ secret, standard_secret }, note = "") {
  const text = secret
    ? `Copy it now: it is not shown again. ${note}`
    : "This webhook is signed with the app's client secret.";
  showOnce("Your signing secret", text, { Secret: secret, "For Standard Webhooks libraries": standard_secret });
}

/** @param {string[]} headerNames @param {string[]} credentials */
const listLosses = (headerNames, credentials) =>
  new Intl.ListFormat("en").format([
    ...headerNames.map((name) => `the header ${name}`),
    ...credentials.map((name) => CREDENTIALS[name] ?? name),
  ]);

const originOf = (/** @type {string | undefined} */ url) => (url && URL.canParse(url) ? new URL(url).origin : null);

/** Only the admin may move a secret to a server that it was not entered for. @param {Form} form @param {Api["Webhook"]} webhook */
function warnOfLosses(form, { url, destination, oauth2, tls, header_names }) {
  const [origin, tokenOrigin] = [originOf(form.text("url")), originOf(form.text("oauth2.token_url"))];
  const hasMoved = origin !== null && origin !== originOf(url);
  const hasNewTokenServer = ![null, originOf(url), originOf(oauth2?.token_url)].includes(tokenOrigin);
  const losesOAuth2 = hasMoved && oauth2 && tokenOrigin && !form.text("oauth2.client_secret");
  const keepsKey = destination?.access_key_id && form.has("destination.access_key_id");
  const losesKey = hasMoved && keepsKey && !form.text("destination.secret_access_key");
  const keepsCertificate = tls?.client_certificate && form.text("tls.client_certificate");
  const losesCertificate = (hasMoved || hasNewTokenServer) && keepsCertificate && !form.text("tls.client_key");
  const losses = listLosses(hasMoved && !form.hasChanged("headers") ? header_names : [], [
    ...(losesKey ? ["destination"] : []),
    ...(losesOAuth2 ? ["oauth2"] : []),
    ...(losesCertificate ? ["tls.client_certificate"] : []),
  ]);
  const advice = "Secrets do not follow a webhook to another server, so enter them again to keep them.";
  return losses && h("p.notice.warn", { role: "alert" }, h("strong", `Saving removes ${losses}. `), advice);
}

/** @param {Api["App"]} app @param {Api["EventType"][]} catalogue @param {Partial<Api["Webhook"]>} webhook */
function webhookForm(app, catalogue, webhook) {
  const events = eventPicker(catalogue, webhook.events ?? ["*"]);
  const destination = destinationSection(app.id, webhook.destination);
  const sections = [
    optionSection(app, webhook, events.read),
    templateSection(app.id, catalogue, webhook.template),
    receiverSection(webhook),
  ];
  const url = {
    name: "url",
    type: "url",
    required: true,
    value: webhook.url,
    placeholder: "https://example.com/webhooks",
  };
  const wasFifoQueue = webhook.destination?.kind === "sqs" && webhook.url?.endsWith(".fifo");
  const becomesFifoQueue = (/** @type {Form} */ form) => !wasFifoQueue && destination.isFifoQueue(form);
  const order = (/** @type {Form} */ form) =>
    group(
      "Order",
      "order",
      null,
      checkbox(
        { name: "ordered", checked: webhook.ordered || becomesFifoQueue(form) },
        "Send events with the same ordering key one at a time, in order",
      ),
      checkbox(
        { name: "pause_on_failure", checked: webhook.pause_on_failure },
        "Pause when a delivery fails for good, instead of going on without it",
      ),
    );
  const fields = (/** @type {Form} */ form) => [
    destination.fields(form, url),
    field("Description", { name: "description", maxlength: 1000, value: webhook.description }),
    events.fields(form),
    order(form),
    sections.map((section) => section.fields(form)),
  ];
  /** @param {Form} form @returns {Api["WebhookChange"]} */
  const changes = (form) =>
    form.changes({
      url: () => form.text("url"),
      destination: () => destination.read(form),
      description: () => form.text("description"),
      events: () => events.read(form),
      ordered: () => form.has("ordered"),
      pause_on_failure: () => form.has("pause_on_failure"),
      ...Object.assign({}, ...sections.map((section) => section.readers(form))),
    });
  /** @param {Form} form @returns {Api["WebhookChange"]} */
  const withConsequences = (form) => ({
    // A new URL may be in another region, and takes a role along only if that is given again.
    ...(form.hasChanged("url") && webhook.destination ? { destination: destination.read(form) } : {}),
    // Left out, this would be switched on.
    ...(becomesFifoQueue(form) ? { ordered: form.has("ordered") } : {}),
    ...changes(form),
  });
  return { fields, changes: withConsequences };
}

/** @param {Api["App"]} record */
export async function askNewWebhook(record) {
  const app = record.id;
  const { fields, changes } = webhookForm(record, await getCatalogue(), { rate_limit: record.webhook_rate_limit });
  const submit = async (/** @type {Form} */ form) => {
    const created = await send("post", "/apps/{app}/webhooks", { app }, changes(form));
    go(path`/apps/${app}/webhooks/${created.id}`);
    showSecret(created);
  };
  ask({ title: "Add webhook", fields, confirm: "Create", submit });
}

/** @param {Page} page @param {string} app @param {string} id */
export async function askWebhookChange(page, app, id) {
  const [record, webhook, catalogue] = await Promise.all([
    get("/apps/{app}", { app }),
    get("/apps/{app}/webhooks/{id}", { app, id }),
    getCatalogue(),
  ]);
  if (page.hasEnded) return;
  const { fields, changes } = webhookForm(record, catalogue, webhook);
  const submit = async (/** @type {Form} */ form) => {
    const change = changes(form);
    if (Object.keys(change).length === 0) return;
    const saved = await send("patch", "/apps/{app}/webhooks/{id}", { app, id }, change);
    const losses = listLosses(saved.dropped_header_names ?? [], saved.dropped_credentials ?? []);
    const text = `The webhook now connects to another server, so saving has removed ${losses}.`;
    await page.refresh(losses && h("p.notice.warn", { role: "alert" }, text));
  };
  ask({
    title: "Edit webhook",
    fields: (form) => [fields(form), !page.isAdmin && warnOfLosses(form, webhook)],
    confirm: "Save",
    submit,
  });
}
