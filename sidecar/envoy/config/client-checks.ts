// Envoy's basic_auth and csrf filters.
import type { BasicAuth, Filter } from '../../model/generated/types.js';
import type { Use } from './filters.js';
import type { Part } from './part.js';
import { inlineOf, optional, percentOf } from './site.js';
import { textMatchOf } from './terms.js';

function usersOf(source: Part | undefined): BasicAuth {
  if (source === undefined) return {};
  if (source.has('filename')) return { htpasswdFile: source.text('filename') };
  return { htpasswd: inlineOf(source) };
}

export function basicAuthOf({ config, own }: Use): Filter {
  return {
    basicAuth: {
      ...usersOf(own === undefined ? config.part('users') : own.need('users')),
      header: config.text('authentication_header'),
      userHeader: config.text('forward_username_header'),
      realm: own?.text('realm') ?? config.text('realm'),
      allowMissing: config.flag('allow_missing'),
    },
  };
}

export function originCheckOf({ config, own }: Use): Filter {
  const policy = own ?? config;
  const percent = percentOf(policy.need('filter_enabled'), 0);
  const origins = optional(policy.parts('additional_origins').map(textMatchOf));
  policy.ignore('shadow_enabled');
  return percent === 0 ? {} : { originCheck: { origins, percent } };
}
