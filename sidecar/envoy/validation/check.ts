// The form of a check of one of Envoy's messages, and what several of them share.
import type { FieldPath } from '../../model/resource.js';

export interface Checker {
  /** The field is below the message. */
  report(field: FieldPath, reason: string): void;
  /** True also where that cannot be known yet. */
  hasCluster(name: string): boolean;
}

/** It is given only messages that keep the rules of their protos. */
export type Check<Message> = (message: Message, checker: Checker) => void;

export interface Upgrading {
  readonly upgrade_configs?: readonly { readonly upgrade_type?: string }[];
}

export function checkUpgrades({ upgrade_configs = [] }: Upgrading, checker: Checker): void {
  const types = upgrade_configs.map(({ upgrade_type = '' }) => upgrade_type.toLowerCase());
  for (const [index, type] of types.entries())
    if (types.indexOf(type) < index)
      checker.report(['upgrade_configs', index], `"${type}" is given twice`);
}
