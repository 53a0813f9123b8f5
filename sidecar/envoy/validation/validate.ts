// Finds what Envoy would reject in one of its messages. It is apart from translation, so that a snapshot can skip it.
import protobuf from 'protobufjs/light.js';
import { FieldError, type FieldPath } from '../../model/resource.js';
import { findType } from '../config/api.js';
import type { Message } from '../config/schema.js';
import type { Checker } from './check.js';
import { planOf, type FieldPlan, type MessagePlan } from './plans.js';
import type { Test } from './rules.js';
import { SEMANTIC_CHECKS } from './semantics.js';

const MAX_FAULTS = 100;
/** Envoy opens it without applying its rules, one of which would rule out `trust_bundles`. */
const UNCHECKED = 'envoy.extensions.transport_sockets.tls.v3.SPIFFECertValidatorConfig';

class Walk implements Checker {
  readonly faults: FieldError[] = [];
  /** The faults so far, and the places from which a file's reader has taken one out. */
  private flaws = 0;
  private readonly path: (string | number)[] = [];

  constructor(readonly hasCluster: Checker['hasCluster']) {}

  typed(message: Message): void {
    if (message['@type'] === UNCHECKED) return;
    const type = findType(String(message['@type']));
    if (type instanceof protobuf.Type) this.message(message, planOf(type));
  }

  report(below: FieldPath, reason: string): void {
    this.flaws++;
    if (this.faults.length < MAX_FAULTS)
      this.faults.push(new FieldError([...this.path, ...below], reason));
  }

  private message(message: Message, plan: MessagePlan): void {
    const before = this.flaws;
    for (const { keys } of plan.needs) {
      if (keys.some((key) => message[key] !== undefined)) continue;
      if (keys.length === 1) this.report(keys, 'is required');
      else this.report([], `needs one of ${keys.join(', ')}`);
    }
    for (const key in message) {
      const field = plan.field(key);
      if (field === undefined) continue;
      this.path.push(key);
      for (const rival of field.rivals)
        if (rival < key && message[rival] !== undefined)
          this.report([], `cannot be given together with ${rival}`);
      this.field(message[key], field);
      this.path.pop();
    }
    // These may then count on all that the protos demand.
    if (this.flaws === before) SEMANTIC_CHECKS[plan.name]?.(message as never, this);
  }

  private field(value: unknown, plan: FieldPlan): void {
    if (plan.shape === 'single' || value === undefined) return this.value(value, plan);
    this.test(value, plan.wholeTests);
    const entries = Array.isArray(value) ? value.entries() : Object.entries(value as Message);
    for (const [key, one] of entries) {
      this.path.push(key);
      this.test(key, plan.keyTests);
      this.value(one, plan);
      this.path.pop();
    }
  }

  private value(value: unknown, { tests, inner }: FieldPlan): void {
    if (value === undefined) return void this.flaws++;
    this.test(value, tests);
    if (inner === 'any') this.typed(value as Message);
    else if (inner !== null) this.message(value as Message, inner);
  }

  private test(value: unknown, tests: readonly Test[]): void {
    for (const test of tests) {
      const reason = test(value as never);
      if (reason !== undefined) return this.report([], reason);
    }
  }
}

/** Of a message that has its "@type". */
export function violationsOf(message: Message, hasCluster = (_: string) => true): FieldError[] {
  const walk = new Walk(hasCluster);
  walk.typed(message);
  return walk.faults;
}

/** Throws the first of those, which carries the others. */
export function validate(message: Message, hasCluster?: Checker['hasCluster']): void {
  const [first, ...others] = violationsOf(message, hasCluster);
  if (first !== undefined) throw new FieldError(first.field, first.message, others);
}
