// The one interface through which an extension joins the sidecar.
import { PARTS } from '../base/diagnostics.js';
import { FILTER_KINDS, type FilterKinds } from '../filters/kinds.js';
import {
  ADDED_BUILD_FEATURES,
  ADDED_COMMANDS,
  ADDED_FEATURES as HAPROXY_FEATURES,
  ADDED_LIVE_COMMANDS,
} from '../haproxy/added.js';
import type { Commands } from '../haproxy/cli/command.js';
import type { Feature } from '../haproxy/config/features/feature.js';
import { ADDED_FEATURES as RULE_FEATURES } from '../rules/features/added.js';
import type { RuleFeature } from '../rules/features/feature.js';
import { CERTIFICATE_SOURCES, type CertificateSources } from '../runtime/certificates/sources.js';
import type { Engine } from '../runtime/engine.js';
import {
  ADDED_BLAMERS,
  ADDED_FLAGS,
  type BlamerSource,
  type ExtensionFlag,
} from '../runtime/extension-options.js';
import { ADDED_KINDS, type ResourceKinds } from '../runtime/kinds/added.js';
import { ADDED_PROBES, type ProbeKinds } from '../upstream/checks/added.js';
import { addProtocols, type ServerProtocols } from '../runtime/compile/protocols.js';

/** Every sidecar loads this description, so each of its parts is a function that loads the code at its first use. */
export interface Extension {
  /** Kinds of resource. Every engine makes a runner of each. */
  readonly resources?: ResourceKinds;
  /** Flags of the command line, each of which sets a member that the extension has added to ExtensionOptions. */
  readonly flags?: readonly ExtensionFlag[];
  /** The name under which it writes messages, for --log-level. */
  readonly logPart?: string;
  /** Tells the uncaught errors of users' code from the sidecar's own. */
  readonly blameStrays?: BlamerSource;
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
  /** For `feature()` in haproxy.cfg and for -vv. Each tells whether this installation has it. */
  readonly buildFeatures?: Record<string, () => boolean>;
  /** Commands of the runtime CLI. */
  readonly commands?: () => Commands;
  /** Commands that come and go with an engine's resources. */
  readonly liveCommands?: (engine: Engine) => Commands;
}

/** It holds for the whole process, and must come before any engine is made or any file is read. */
export function register(extension: Extension): void {
  Object.assign(ADDED_KINDS, extension.resources);
  if (extension.flags) ADDED_FLAGS.push(...extension.flags);
  if (extension.logPart) {
    PARTS.push(extension.logPart);
    PARTS.sort();
  }
  if (extension.blameStrays) ADDED_BLAMERS.push(extension.blameStrays);
  Object.assign(FILTER_KINDS, extension.filters);
  Object.assign(ADDED_PROBES, extension.probes);
  if (extension.protocols) addProtocols(extension.protocols);
  Object.assign(CERTIFICATE_SOURCES, extension.certificateSources);
  if (extension.keywords) RULE_FEATURES.push(extension.keywords);
  if (extension.haproxy) HAPROXY_FEATURES.push(extension.haproxy);
  Object.assign(ADDED_BUILD_FEATURES, extension.buildFeatures);
  if (extension.commands) ADDED_COMMANDS.push(extension.commands);
  if (extension.liveCommands) ADDED_LIVE_COMMANDS.push(extension.liveCommands);
}
