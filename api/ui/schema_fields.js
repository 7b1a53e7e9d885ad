// Shows a JSON Schema as the list of fields that it describes.
import { h } from "./dom.js";
import { markdown } from "./markdown.js";

/** A schema can refer to itself, and to the same large one many times. The schema's own text has what is left out. */
const DEEPEST = 8;
const MOST_PARTS = 20_000;

/**
 * @typedef {object} Schema
 * @property {string} [$ref]
 * @property {string | string[]} [type]
 * @property {string} [description]
 * @property {unknown[]} [enum]
 * @property {string[]} [required]
 * @property {Record<string, Schema>} [properties]
 * @property {Schema} [items]
 * @property {Schema[]} [allOf]
 * @property {Schema[]} [anyOf]
 * @property {Schema[]} [oneOf]
 */

/** @param {unknown} root @param {string} reference @returns {Schema} */
function target(root, reference) {
  const keys = reference
    .split("/")
    .slice(1)
    .map((key) => key.replaceAll("~1", "/").replaceAll("~0", "~"));
  return Object(keys.reduce((value, key) => Object(value)[key], root));
}

/** Empty if it describes no object. @param {unknown} root */
export function schemaFields(root) {
  let partsLeft = MOST_PARTS;

  /**
   * The schema and all that it is made of, each with whether it always applies.
   * @param {Schema} schema @param {string[]} followed @returns {{ part: Schema, applies: boolean, followed: string[] }[]}
   */
  const partsOf = (schema, followed, applies = true) => {
    if (typeof schema !== "object" || schema === null || partsLeft-- < 0) return [];
    const { $ref, allOf, anyOf, oneOf } = schema;
    const isNew = typeof $ref === "string" && !followed.includes($ref);
    return [
      { part: schema, applies, followed },
      ...(isNew ? partsOf(target(root, $ref), [...followed, $ref], applies) : []),
      ...(allOf ?? []).flatMap((part) => partsOf(part, followed, applies)),
      ...[...(anyOf ?? []), ...(oneOf ?? [])].flatMap((part) => partsOf(part, followed, false)),
    ];
  };

  /** The fields of an object, or of the objects in a list. @param {ReturnType<typeof partsOf>} own @param {number} depth @returns {Content[]} */
  const fieldsOf = (own, depth) => {
    const parts = [
      ...own,
      ...own.flatMap(({ part, applies, followed }) => (part.items ? partsOf(part.items, followed, applies) : [])),
    ];
    const required = parts.flatMap(({ part, applies }) =>
      applies && Array.isArray(part.required) ? part.required : [],
    );
    const members = parts.flatMap(({ part, applies, followed }) =>
      Object.entries(part.properties ?? {}).map(([name, schema]) => ({ name, schema, applies, followed })),
    );
    return [...Map.groupBy(members, ({ name }) => name)].map(([name, mentions]) => {
      const all = mentions.flatMap(({ schema, applies, followed }) =>
        partsOf(schema, followed, applies || mentions.length === 1),
      );
      const kinds = new Set(all.flatMap(({ part }) => part.enum?.map((it) => JSON.stringify(it)) ?? part.type ?? []));
      const about = all.map(({ part }) => part.description).find((text) => typeof text === "string");
      const title = [
        h("code", name),
        " ",
        h("span.muted", [...kinds].join(" or "), required.includes(name) && ", always present"),
      ];
      const inner = depth < DEEPEST ? fieldsOf(all, depth + 1) : [];
      const content = [about && markdown(about), inner.length > 0 && h("ul.stack.snug", inner)];
      return h("li", inner.length > 0 ? h("details", h("summary", title), content) : [title, content]);
    });
  };

  const fields = fieldsOf(partsOf(Object(root), []), 0);
  return fields.length > 0 && h("ul.stack.snug.schema", fields);
}
