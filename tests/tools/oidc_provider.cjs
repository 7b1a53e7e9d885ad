// An OpenID Connect provider, which signs in whoever asks. A POST to /setup with JSON says how it behaves from then on:
// `dashboard` is the URL to come back to, `groups` are the person's, `claims` replace those of the ID token, and `key`
// names the signing key. With `signsWith`, it signs with another key than the one that it publishes.
const { createSign, generateKeyPairSync } = require("node:crypto");
const { createServer } = require("node:http");
const { json } = require("node:stream/consumers");
const { pathToFileURL } = require("node:url");

const keys = {};
const keyCalled = (name) => {
  keys[name] ??= generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
  return keys[name];
};

function forge(idToken, claims, key) {
  const [header, payload] = idToken.split(".");
  const changed = { ...JSON.parse(Buffer.from(payload, "base64url")), ...claims };
  const signed = `${header}.${Buffer.from(JSON.stringify(changed)).toString("base64url")}`;
  return `${signed}.${createSign("sha256").update(signed).sign(key, "base64url")}`;
}

async function makeProvider(issuer, { dashboard, groups, claims, key = "first", signsWith }) {
  const { default: Provider } = await import(pathToFileURL(require.resolve("oidc-provider")));
  const provider = new Provider(issuer, {
    clients: [{ client_id: "hookladder", client_secret: "s3cr+t/&", redirect_uris: [dashboard] }],
    jwks: { keys: [{ ...keyCalled(key).export({ format: "jwk" }), kid: key }] },
    cookies: { keys: ["test"] },
    pkce: { required: () => true },
    claims: { email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
    features: { devInteractions: { enabled: false } },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, email: "ada@example.com", groups }) }),
  });
  provider.use(async (context, next) => {
    await next();
    if (context.body?.id_token && (claims || signsWith)) {
      context.body.id_token = forge(context.body.id_token, claims, keyCalled(signsWith ?? key));
    }
  });
  return provider;
}

async function consent(provider, request, response) {
  const { params } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId: "u1", clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  await provider.interactionFinished(request, response, {
    login: { accountId: "u1" },
    consent: { grantId: await grant.save() },
  });
}

// The library's advice for production would be taken for this program's output.
console.info = console.warn = () => {};
let provider;
const server = createServer(async (request, response) => {
  if (request.url === "/setup") {
    provider = await makeProvider(`http://127.0.0.1:${server.address().port}`, await json(request));
    response.end("{}");
  } else if (request.url.startsWith("/interaction/")) {
    await consent(provider, request, response);
  } else {
    provider.callback()(request, response);
  }
}).listen(0, "127.0.0.1", () => console.log(`http://127.0.0.1:${server.address().port} listening`));
