// Who the client is, where trusted proxies have said.
import type { Ip } from '../../net/ip.js';
import { Slot } from '../../rules/slot.js';

/** Unset if x-forwarded-for names nobody who is believed. */
export const FORWARDED_CLIENT = new Slot<Ip>();
