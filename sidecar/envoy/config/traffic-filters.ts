// Envoy's HTTP filters that shape traffic: faults, buffering and stateful sessions.
import type * as spec from '../../model/generated/types.js';
import { attributesOf } from './actions.js';
import type { Use } from './filters.js';
import { fieldMatchesOf } from './matches.js';
import { percentOf } from './site.js';

export function faultOf({ config, own }: Use): spec.Filter {
  const settings = own ?? config;
  const [delay, abort] = [settings.part('delay'), settings.part('abort')];
  const grpcStatus = abort?.number('grpc_status');
  const fault: spec.Fault = {
    delay: delay?.number('fixed_delay'),
    delayPercent: percentOf(delay?.part('percentage'), 0),
    // What is no gRPC call gets a code's HTTP status, which is 200.
    abortStatus: abort?.number('http_status') ?? (grpcStatus === undefined ? undefined : 200),
    abortGrpcStatus: grpcStatus || undefined,
    abortGrpcOk: grpcStatus === 0 || undefined,
    abortPercent: percentOf(abort?.part('percentage'), 0),
    fields: fieldMatchesOf(settings, 'headers'),
    maxActive: settings.number('max_active_faults'),
  };
  return fault.delay || fault.abortStatus ? { fault } : {};
}

export function bufferOf({ config, own }: Use): spec.Filter {
  const maxBytes = (own?.part('buffer') ?? config).number('max_request_bytes');
  return own?.flag('disabled') ? {} : { requestBuffer: { maxBytes } };
}

export function sessionOf({ config, own }: Use): spec.Filter {
  const settings = own === undefined ? config : own.part('stateful_session');
  const strict = settings?.flag('strict');
  const state = settings?.part('session_state');
  own?.flag('disabled');
  if (state === undefined) return {};
  state.text('name');
  const place = state.need('typed_config');
  if (place.type.endsWith('.HeaderBasedSessionState'))
    return { affinity: { header: place.text('name'), strict } };
  if (!place.type.endsWith('.CookieBasedSessionState')) place.unsupported();
  const cookie = place.need('cookie');
  const [name, lifetime] = [cookie.text('name'), cookie.number('ttl')];
  const path = cookie.text('path');
  return {
    affinity: { cookie: { name, lifetime, attributes: attributesOf(cookie) }, path, strict },
  };
}
