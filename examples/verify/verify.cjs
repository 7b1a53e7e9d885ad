// One function for each profile. Copy the helpers and the one that you need.
// `headers` has lower-case names, and `body` is the Buffer as received, before any JSON parsing.
const { createHmac, timingSafeEqual } = require("node:crypto");

function sign(key, before, body, encoding) {
  return createHmac("sha256", key).update(before).update(body).digest(encoding);
}

function anyEqual(expected, candidates) {
  const wanted = Buffer.from(expected);
  return candidates
    .map((text) => Buffer.from(text))
    .some((got) => got.length === wanted.length && timingSafeEqual(got, wanted));
}

function isRecent(millis) {
  return Math.abs(Date.now() - millis) <= 300_000;
}

function bodySigned(secret, header = "", body) {
  return anyEqual(`sha256=${sign(secret, "", body, "hex")}`, [header]);
}

function timeAndBodySigned(secret, header = "", body) {
  const [stamp, ...signatures] = header.split(",");
  const sent = stamp.replace("t=", "");
  return anyEqual(`v1=${sign(secret, `${sent}.`, body, "hex")}`, signatures) && isRecent(sent * 1000);
}

function standard(secret, headers, body) {
  const key = Buffer.from(secret.replace("whsec_", ""), "base64");
  const sent = headers["webhook-timestamp"];
  const digest = sign(key, `${headers["webhook-id"]}.${sent}.`, body, "base64");
  return anyEqual(`v1,${digest}`, (headers["webhook-signature"] ?? "").split(" ")) && isRecent(sent * 1000);
}

function authn(secret, headers, body) {
  const sent = headers["authn-webhook-timestamp"];
  const digest = sign(secret, `${headers["authn-webhook-id"]}.${sent}.`, body, "base64");
  return anyEqual(digest, (headers["authn-signature"] ?? "").split(",")) && isRecent(Number(sent));
}

function whisp3r(secret, headers, body) {
  return bodySigned(secret, headers["x-whisp3r-signature"], body);
}

function fabi_sc(secret, headers, body) {
  return bodySigned(secret, headers["x-webhook-signature"], body) && isRecent(Date.parse(JSON.parse(body).timestamp));
}

function prism(secret, headers, body) {
  return bodySigned(secret, headers["x-prism-signature"], body);
}

function identsphere(secret, headers, body) {
  return timeAndBodySigned(secret, headers["x-identsphere-signature"], body);
}

function stripe(secret, headers, body) {
  return timeAndBodySigned(secret, headers["stripe-signature"], body);
}

function github(secret, headers, body) {
  return bodySigned(secret, headers["x-hub-signature-256"], body);
}

function svix(secret, headers, body) {
  const renamed = ["id", "timestamp", "signature"].map((name) => [`webhook-${name}`, headers[`svix-${name}`]]);
  return standard(secret, Object.fromEntries(renamed), body);
}

function svix_webhook(secret, headers, body) {
  return standard(secret, headers, body);
}

function cloudevents(secret, headers, body) {
  return standard(secret, headers, body);
}

module.exports = {
  standard,
  authn,
  whisp3r,
  fabi_sc,
  prism,
  identsphere,
  stripe,
  github,
  svix,
  svix_webhook,
  cloudevents,
};

// node verify.cjs PROFILE SECRET < request.json, where the request has `headers` and `body`
if (require.main === module) {
  const { headers, body } = JSON.parse(require("node:fs").readFileSync(0));
  const verify = module.exports[process.argv[2].replace("-", "_")];
  console.log(verify(process.argv[3], headers, Buffer.from(body)) ? "accepted" : "refused");
}
