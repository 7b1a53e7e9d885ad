// One attempt's request and response, side by side.
import { h } from "./dom.js";
import { indent } from "./format.js";
import { code, copyButton, pairs } from "./widgets.js";

/** Inside single quotes, a POSIX shell gives no character a meaning. */
const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function curl({ url, headers, body }) {
  const options = pairs(headers).map((header) => `-H ${quoted(header)}`);
  return [`curl --globoff ${quoted(url)}`, ...options, `--data-raw ${quoted(body)}`].join(" \\\n  ");
}

const unknown = (what) => h("p.muted", `${what} no longer known.`);

function requestSide(request) {
  if (!request) return h(".stack.snug", h("h3", "Request"), unknown("It is"));
  const { url, headers, body } = request;
  const isWhole = url && headers && body;
  const isMasked = isWhole && (url.includes("***") || Object.values(headers).includes("***"));
  return h(
    ".stack.snug",
    h("h3", "Request"),
    code([`POST ${url ?? "(the URL is no longer known)"}`, ...pairs(headers ?? {})].join("\n")),
    !headers && unknown("Its headers are"),
    body ? code(indent(body)) : unknown("Its body is"),
    isWhole &&
      h(
        ".row",
        copyButton("Copy as curl", () => curl(request)),
        h("span.muted", isMasked ? "Put your own values in place of ***." : "It has the body's exact bytes."),
      ),
  );
}

function responseSide({ status, response, response_headers }) {
  if (!status) return h(".stack.snug", h("h3", "Response"), h("p.muted", "There was none."));
  return h(
    ".stack.snug",
    h("h3", "Response"),
    code([`HTTP ${status}`, ...pairs(response_headers ?? {})].join("\n")),
    !response_headers && unknown("Its headers are"),
    response && code(response),
  );
}

export const exchange = (attempt) => h(".sides", requestSide(attempt.request), responseSide(attempt));
