// What the admin port can see of the resources of one type.
import type { Held } from '../config/translator.js';

export interface Subscription {
  readonly kind: Held['kind'];
  /** Of the last response that was accepted whole. */
  readonly version: string;
  readonly held: ReadonlyMap<string, Held>;
  /** By the name of the resource. */
  readonly rejections: ReadonlyMap<string, string>;
  /** How many responses have been accepted whole, and how many have not. */
  readonly updates: { readonly accepted: number; readonly rejected: number };
}
