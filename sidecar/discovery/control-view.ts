// What a source of pushed resources is given, and what it shows of itself.
import type { AdsClient, AdsOptions } from './ads-client.js';

/** A type on which a live control plane is silent this long has no resources, though they may yet come. */
export const SILENCE_LIMIT = 15_000;

export interface ControlOptions extends AdsOptions {
  readonly nodeId: string;
  readonly labels?: Record<string, string>;
  readonly peerAddress?: string;
  readonly stateDir?: string;
}

export interface ControlView {
  readonly client: Pick<AdsClient, 'connected' | 'connects' | 'accepted' | 'rejected'> | null;
  readonly servingFrom: 'control' | 'snapshot' | 'nothing';
  /** While it serves from nothing: the resource that is still to come, if it is known. */
  readonly waitingFor?: string | null;
  readonly snapshotAgeSeconds: number | null;
  /** By kind, of the last response that was accepted whole. */
  readonly versions: Record<string, string>;
  readonly rejections: string[];
  start(): Promise<void>;
  close(): Promise<void>;
}
