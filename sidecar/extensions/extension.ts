// The one interface through which an extension joins the sidecar.
import { FILTER_KINDS, type FilterKinds } from '../filters/kinds.js';
import { ADDED_COMMANDS, ADDED_FEATURES as HAPROXY_FEATURES } from '../haproxy/added.js';
import type { Commands } from '../haproxy/cli/command.js';
import type { Feature } from '../haproxy/config/features/feature.js';
import { ADDED_FEATURES as RULE_FEATURES } from '../rules/features/added.js';
import type { RuleFeature } from '../rules/features/feature.js';
import { CERTIFICATE_SOURCES, type CertificateSources } from '../runtime/certificates/sources.js';
import { ADDED_PROBES, type ProbeKinds } from '../upstream/checks/added.js';
import { addProtocols, type ServerProtocols } from '../runtime/compile/protocols.js';

/** Every sidecar loads this description, so each of its parts is a function that loads the code at its first use. */
export interface Extension {
  /** Kinds of filter, by their field in the Filter message. */
  readonly filters?: FilterKinds;
  /** Kinds of health check, by their field in the Check message. */
  readonly probes?: ProbeKinds;
  /** Protocols towards servers, by their word in the Protocol enum. */
  readonly protocols?: ServerProtocols;
  /** Sources of certificates, by their field in the Secret message. */
  readonly certificateSources?: CertificateSources;
  /** Actions, fetches and converters. */
  readonly keywords?: () => RuleFeature;
  /** Sections and keywords of haproxy.cfg. */
  readonly haproxy?: () => Feature;
  /** Commands of the runtime CLI. */
  readonly commands?: () => Commands;
}

/** It holds for the whole process, and must come before any engine is made or any file is read. */
export function register(extension: Extension): void {
  Object.assign(FILTER_KINDS, extension.filters);
  Object.assign(ADDED_PROBES, extension.probes);
  if (extension.protocols) addProtocols(extension.protocols);
  Object.assign(CERTIFICATE_SOURCES, extension.certificateSources);
  if (extension.keywords) RULE_FEATURES.push(extension.keywords);
  if (extension.haproxy) HAPROXY_FEATURES.push(extension.haproxy);
  if (extension.commands) ADDED_COMMANDS.push(extension.commands);
}
