// Chooses a queue, an event bus or a bucket in place of an HTTP endpoint, and shows the policies that it needs.
import { get } from "./api.js";
import { livePreview } from "./dialogs.js";
import { h } from "./dom.js";
import { field, group, select } from "./fields.js";
import { code, copyButton } from "./widgets.js";

/**
 * @typedef {object} Place What the form says of a destination.
 * @property {URL} url
 * @property {string} region
 * @property {string} bus
 * @property {string} account `*` while it is unknown.
 */

/**
 * @typedef {object} Kind
 * @property {string} name
 * @property {string} urlLabel
 * @property {string} example
 * @property {string} hint
 * @property {string} layout Where a reader finds the body and the headers.
 * @property {string[]} actions
 * @property {(place: Place) => string} resource Its ARN, after the partition.
 */

/** A bucket's name is either in the host or the first part of the path. @param {URL} url */
function bucketAndPrefix({ hostname, pathname }) {
  const path = new URLSearchParams(`path=${pathname.replace(/[+&]/g, encodeURIComponent)}`).get("path") ?? "";
  const bucket = hostname.match(/^(.+)\.s3[.-]/)?.[1];
  // A policy would take these three for wildcards or a variable.
  return (bucket ? bucket + path : path.slice(1)).replace(/\/$/, "").replace(/[*?$]/g, (it) => `\${${it}}`);
}

/** @type {Record<string, Kind | undefined>} */
const KINDS = {
  sqs: {
    name: "An SQS queue",
    urlLabel: "Queue URL",
    example: "https://sqs.eu-west-1.amazonaws.com/111122223333/orders",
    hint: "A FIFO queue groups the events by their ordering key.",
    layout: "The body is the message's body, and the headers are its attributes.",
    actions: ["sqs:SendMessage"],
    resource: ({ url, region }) => `sqs:${region}:${url.pathname.split("/").slice(-2).join(":")}`,
  },
  eventbridge: {
    name: "An EventBridge bus",
    urlLabel: "Endpoint URL",
    example: "https://events.eu-west-1.amazonaws.com",
    hint: "Its events have the source “hookladder”, and their type as the detail-type.",
    layout: "The event's detail has “headers”, and “body” as a string.",
    actions: ["events:PutEvents", "events:DescribeEventBus"],
    resource: ({ region, bus, account }) =>
      bus.startsWith("arn:") ? bus.split(":").slice(2).join(":") : `events:${region}:${account}:event-bus/${bus}`,
  },
  s3: {
    name: "An S3 bucket",
    urlLabel: "Bucket URL, with any prefix",
    example: "https://my-bucket.s3.eu-west-1.amazonaws.com/webhooks/",
    hint: "Each event becomes an object whose name begins with the event's id.",
    layout: "The body is the object, and the headers are its metadata.",
    actions: ["s3:PutObject"],
    resource: ({ url }) => `s3:::${bucketAndPrefix(url)}/*`,
  },
};

const CHOICES = {
  "An HTTP endpoint": "",
  ...Object.fromEntries(Object.entries(KINDS).map(([value, kind]) => [kind?.name, value])),
};
const CREDENTIALS = { "An access key": "key", "A role that the sender assumes": "role" };
const KMS_HINT = "If your own KMS key encrypts it, also allow kms:GenerateDataKey and kms:Decrypt on that key.";

const regionIn = (/** @type {string} */ url) =>
  url.match(/[.-]([a-z]{2,4}(?:-[a-z]+)+-\d)\.(?:amazonaws|api\.aws)/)?.[1];

/** @param {string} region */
function partitionOf(region) {
  if (region.startsWith("cn-")) return "aws-cn";
  return region.startsWith("us-gov-") ? "aws-us-gov" : "aws";
}

/** @param {string} title @param {string} hint @param {unknown} document */
function policy(title, hint, document) {
  const text = JSON.stringify(document, null, 2);
  const head = h(
    ".row.spread",
    h("strong", title),
    copyButton(() => text),
  );
  return h(".stack.snug", { role: "group", "aria-label": title }, head, h("p.muted", hint), code(text));
}

/** @param {Kind} kind @param {string} url @param {Api["Destination"]} destination */
function permissions(kind, url, { region, bus, role_arn }) {
  if (!URL.canParse(url) || !region || bus === "") {
    return h("p.muted", "The policy to paste into AWS appears here, once the fields above are filled in.");
  }
  const place = { url: new URL(url), region, bus: bus ?? "", account: role_arn?.split(":")[4] || "*" };
  const Statement = [
    { Effect: "Allow", Action: kind.actions, Resource: `arn:${partitionOf(region)}:${kind.resource(place)}` },
  ];
  const hint = `Attach it to the role, or to the key's user. ${KMS_HINT}`;
  return policy("Permissions policy", hint, { Version: "2012-10-17", Statement });
}

/** @param {string} app */
async function trust(app) {
  const answer = await get("/apps/{app}/trust-policy", { app });
  return answer.policy
    ? policy("Trust policy", "Create a role with this custom trust policy, and enter its ARN above.", answer.policy)
    : h("p.notice.warn", "This sender cannot assume roles. Use an access key.");
}

/** @param {string} app @param {Api["Destination"] | null | undefined} stored */
export function destinationSection(app, stored) {
  const initial = {
    "destination.kind": stored?.kind ?? "",
    "destination.credentials": stored?.role_arn ? "role" : "key",
  };
  // The form has no values yet when it is first drawn.
  const chosen = (/** @type {Form} */ form, /** @type {keyof typeof initial} */ name) =>
    form.has(name) ? form.text(name) : initial[name];
  const kindOf = (/** @type {Form} */ form) => KINDS[chosen(form, "destination.kind")];
  const usesRole = (/** @type {Form} */ form) => chosen(form, "destination.credentials") === "role";
  const trustPolicy = livePreview("The role's trust", trust);

  /** @param {Form} form @returns {Api["Destination"]} */
  function read(form) {
    const given = (/** @type {string} */ name) => form.text(`destination.${name}`) || null;
    const kind = /** @type {Api["DestinationKind"]} */ (chosen(form, "destination.kind"));
    return {
      kind,
      region: given("region") ?? regionIn(form.text("url")) ?? "",
      bus: kind === "eventbridge" ? form.text("destination.bus") : null,
      access_key_id: given("access_key_id"),
      secret_access_key: given("secret_access_key"),
      role_arn: given("role_arn"),
    };
  }

  /** @param {Form} form @param {Kind} kind */
  function details(form, kind) {
    const region = { name: "destination.region", value: stored?.region, placeholder: regionIn(form.text("url")) };
    const secret = { name: "destination.secret_access_key", type: "password", autocomplete: "new-password" };
    const key = h(
      ".sides.small",
      field("Access key id", { name: "destination.access_key_id", required: true, value: stored?.access_key_id }),
      field("Secret access key", { ...secret, placeholder: stored?.access_key_id && "Unchanged" }),
    );
    const role = h(
      ".stack",
      field("Role ARN", { name: "destination.role_arn", required: true, value: stored?.role_arn }),
      usesRole(form) && trustPolicy(form, app),
    );
    return group(
      "In your AWS account",
      "destination",
      kind.hint,
      field("Region", region),
      kind === KINDS.eventbridge &&
        field("Event bus", { name: "destination.bus", required: true, value: stored?.bus }, "Its name or its ARN."),
      select(
        "Sign in with",
        { name: "destination.credentials", value: initial["destination.credentials"] },
        CREDENTIALS,
      ),
      usesRole(form) ? role : key,
      permissions(kind, form.text("url"), read(form)),
    );
  }

  return {
    /** The choice, the URL and whatever else the chosen kind needs. @param {Form} form @param {Attributes} url */
    fields(form, url) {
      const kind = kindOf(form);
      return [
        select("Deliver to", { name: "destination.kind", value: initial["destination.kind"] }, CHOICES),
        field(kind?.urlLabel ?? "URL", { ...url, placeholder: kind?.example ?? url.placeholder }),
        kind && details(form, kind),
      ];
    },
    isFifoQueue: (/** @type {Form} */ form) => kindOf(form) === KINDS.sqs && form.text("url").endsWith(".fifo"),
    read: (/** @type {Form} */ form) => (kindOf(form) ? read(form) : null),
  };
}

/** @param {Api["Webhook"]} webhook */
export const describeDestination = ({ destination }) => ({
  "Delivers to":
    destination && [KINDS[destination.kind]?.name, destination.bus, destination.region].filter(Boolean).join(", "),
  "Signs in as":
    destination && (destination.role_arn ?? destination.access_key_id ?? "Nobody: edit it, and enter credentials"),
});

/** What differs when a signature is verified in a stored message. @param {Api["Webhook"]} webhook */
export const verificationHint = ({ destination }) =>
  destination &&
  `${KINDS[destination.kind]?.layout} A message may be read long after it was signed, so leave out the check of its time, and skip the ids that you have seen.`;
