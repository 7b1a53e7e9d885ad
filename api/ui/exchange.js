// One attempt's request and response, side by side.
import { body } from "./body.js";
import { h } from "./dom.js";
import { pairs } from "./format.js";
import { code, copyButton } from "./widgets.js";

/** Inside single quotes, a POSIX shell gives no character a meaning. @param {string} text */
const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

/**
 * The body goes on standard input, since a program's argument may have only 128 KiB. `printf` is built into the shell,
 * and can also write a NUL.
 * @param {string} url @param {object} headers @param {string} text
 */
function curl(url, headers, text) {
  const input = `printf %b ${quoted(text.replaceAll("\\", "\\\\").replaceAll("\0", "\\0000"))} |`;
  const options = pairs(headers).map((header) => `-H ${quoted(header)}`);
  return [`${input} curl --globoff ${quoted(url)}`, ...options, "--data-binary @-"].join(" \\\n  ");
}

const unknown = (/** @type {string} */ what) => h("p.muted", `${what} no longer known.`);

/** @param {Api["SentRequest"] | null | undefined} request */
function requestSide(request) {
  if (!request) return unknown("It is");
  const { url, headers, body: text } = request;
  const isMasked = url?.includes("***") || Object.values(headers ?? {}).includes("***");
  const hint = h("span.muted", isMasked ? "Put your own values in place of ***." : "It has the body's exact bytes.");
  const copy = url && headers && text != null && copyButton(() => curl(url, headers, text), "Copy as curl");
  return [
    code([`POST ${url ?? "(the URL is no longer known)"}`, ...pairs(headers ?? {})].join("\n")),
    !headers && unknown("Its headers are"),
    text == null ? unknown("Its body is") : body(text),
    copy && h(".row", copy, hint),
  ];
}

/** @param {Api["Attempt"] | Api["TestResult"]} attempt */
function responseSide({ status, response, response_headers, response_truncated }) {
  if (!status) return h("p.muted", "There was none.");
  return [
    code([`HTTP ${status}`, ...pairs(response_headers ?? {})].join("\n")),
    !response_headers && unknown("Its headers are"),
    response && body(response),
    response_truncated && h("p.muted", "The response was longer. Only its start is kept."),
  ];
}

/** @param {Api["Attempt"] | Api["TestResult"]} attempt */
export const exchange = (attempt) =>
  h(
    ".sides",
    h(".stack.snug", h("strong", "Request"), requestSide(attempt.request)),
    h(".stack.snug", h("strong", "Response"), responseSide(attempt)),
  );
