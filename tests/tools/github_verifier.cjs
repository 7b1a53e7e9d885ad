// Checks a request with GitHub's own library. It is called like official_verifier.py.
const { headers, body } = JSON.parse(require("node:fs").readFileSync(0));

import(`${process.env.NODE_PATH}/@octokit/webhooks-methods/dist-node/index.js`)
  .then(({ verify }) => verify(process.argv[3], body, headers["x-hub-signature-256"]))
  .then((valid) => console.log(valid ? "accepted" : "refused"));
