// Asks for a client certificate only once it has seen the request, as IIS does: renegotiating_server.cjs CERTIFICATE KEY
const { readFileSync } = require("node:fs");
const { createServer } = require("node:https");

const [cert, key] = process.argv.slice(2).map((path) => readFileSync(path));
const server = createServer({ cert, key, maxVersion: "TLSv1.2" }, (request, response) => {
  request.resume().on("end", () => request.socket.renegotiate({ requestCert: true }, () => response.end()));
});
server.listen(0, "127.0.0.1", () => console.log(`https://localhost:${server.address().port}/ listening`));
