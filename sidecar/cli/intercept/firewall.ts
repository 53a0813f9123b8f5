// What a holder of redirect rules must offer.
import type { Family, Plan } from './plan.js';

/** One run of a tool, which takes effect wholly or not at all. */
export interface Step {
  readonly command: readonly string[];
  readonly input: string;
  /** The flag with which the tool only tries it. */
  readonly trial: string;
}

/** Gives what a command prints; null if its tool is missing, or it fails. */
export type Ask = (command: readonly string[]) => string | null;

export interface Firewall {
  readonly name: 'nftables' | 'iptables';
  tools(families: readonly Family[]): string[];
  /** The command that shows what it holds. */
  query(family: Family): readonly string[];
  /** Puts the plan in place of any earlier one. With no `ask`, there is taken to be none. */
  install(plan: Plan, ask: Ask | null): Step[];
  /** Empty if it has no rules of ours. With no `ask`, it is taken to have them. */
  remove(families: readonly Family[], ask: Ask | null): Step[];
}
