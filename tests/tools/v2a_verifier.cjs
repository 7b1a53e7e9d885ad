// Checks a `v2a` signature with npm's `standardwebhooks`. Prints `accepted` or `refused`.
// Arguments: the endpoint's id and a public key. Standard input: JSON with `headers` and `body`.
const { readFileSync } = require("node:fs");
const { WebhookAsymmetric, WebhookVerificationError } = require("standardwebhooks");

const [endpointId, publicKey] = process.argv.slice(2);
const { headers, body } = JSON.parse(readFileSync(0, "utf8"));

async function verify() {
  await new WebhookAsymmetric(endpointId, [publicKey]).verify(body, headers);
}

verify().then(
  () => console.log("accepted"),
  (error) => console.log(error instanceof WebhookVerificationError ? "refused" : error),
);
