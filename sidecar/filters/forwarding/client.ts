// Who the client is, where trusted proxies have said.
import type { Ip } from '../../net/ip.js';
import { Slot } from '../../rules/slot.js';

/** Unset if x-forwarded-for names nobody who is believed. */
export const FORWARDED_CLIENT = new Slot<Ip>();

/** The detail of the refusal of a request that does not say who its client is. */
export const UNDETECTED = 'the request names no client';
