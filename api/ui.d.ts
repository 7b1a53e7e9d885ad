// The types that the pages in `ui/` are checked against. `scripts/check-pages` generates the API's from `docs/openapi.json`.
import type { components, paths } from "../target/ui-types/api.js";
import type { Form as FormClass } from "./ui/dialogs.js";
import type { Tag } from "./ui/dom.js";
import type { Page as PageClass } from "./ui/page.js";

type JsonOf<T> = T extends { content: { "application/json": infer Json } } ? Json : never;
type Operation<M extends Method, R extends string> = paths[`/v1${R}` & keyof paths][M];
type Parameter = string | number | boolean | null | undefined;

declare global {
  type Api = components["schemas"];
  type Method = "get" | "post" | "put" | "patch" | "delete";
  /** The routes under `/v1` that take this method. */
  type Route<M extends Method> = {
    [P in keyof paths]: P extends `/v1${infer R}` ? (paths[P][M] extends { responses: unknown } ? R : never) : never;
  }[keyof paths];
  /** Those in the path, and those in the query. */
  type Params<M extends Method, R extends string> =
    Operation<M, R> extends { parameters: { path?: infer Path; query?: infer Query } }
      ? ([NonNullable<Path>] extends [never] ? unknown : NonNullable<Path>) &
          ([NonNullable<Query>] extends [never] ? unknown : { [Name in keyof NonNullable<Query>]?: Parameter })
      : never;
  type Sent<M extends Method, R extends string> =
    Operation<M, R> extends { requestBody?: infer Body } ? JsonOf<Body> : never;
  type Answer<M extends Method, R extends string> =
    Operation<M, R> extends { responses: infer All } ? JsonOf<All[keyof All & (200 | 201 | 202)]> : never;

  /** What can be drawn. Empty values leave nothing. */
  type Content = Tag | string | number | boolean | null | undefined | Content[];
  type Attributes = Record<string, string | number | boolean | null | undefined | ((event: never) => unknown)>;
  /** Gives the content of a page whose data has been loaded. */
  type View = () => Content;
  type Page = PageClass;
  type Form = FormClass;
  /** For each of a request's fields, how to read it from a form. */
  type Readers<T> = { [Name in keyof T]?: () => T[Name] };

  interface JSON {
    rawJSON?(text: string): { rawJSON: string };
    isRawJSON?(value: unknown): value is { rawJSON: string };
  }
}
