// Marks a stream whose preflight the CORS filter has answered as Envoy's does.
import { Slot } from '../rules/slot.js';

/** Envoy sends that answer past its route's changes to headers, and past its rewriting of local replies. */
export const ANSWERED_PREFLIGHT = new Slot<true>();
