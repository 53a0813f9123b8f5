// What both sides of QUIC make the library's settings from, and what of TLS it cannot do.
import { rootCertificates, type SecureContextOptions } from 'node:tls';
import type { TlsOptions } from '../../model/generated/types.js';
import { FieldError, type FieldPath, type Need } from '../../model/resource.js';
import { FromSecrets, type SecretNames } from '../tls/context.js';
import type { Secret } from '../tls/secret.js';
import type { Secrets } from '../tls/secrets.js';
import { loadQuiche, type Config } from './library.js';

export const ALPN = 'h3';
export const ID_LENGTH = 16;
export const MAX_DATAGRAM = 1350;
/** A peer that sends no packet for this long is gone. */
export const IDLE_TIMEOUT = 30_000;
/** HTTP/3 needs three, and peers add some to exercise the extension points. */
const MAX_ONE_WAY_STREAMS = 16;
const ONE_WAY_WINDOW = 16_384;
/** Streams' windows bound the memory. One for the connection would let a paused stream stop the others. */
const NO_WINDOW = 2 ** 52;

export interface StreamLimits {
  readonly maxStreams: number;
  readonly streamWindow: number;
}

/** Throws for the first of the keys that is set. */
export function refuseFields<T extends object>(
  field: FieldPath,
  spec: T,
  keys: readonly (keyof T & string)[],
): void {
  const key = keys.find((one) => spec[one] !== undefined && spec[one] !== false);
  if (key !== undefined) throw new FieldError([...field, key], 'is not supported with HTTP/3');
}

export function checkOptions(field: FieldPath, options: TlsOptions = {}): void {
  refuseFields(field, options, ['cipherSuites', 'curves', 'signatureAlgorithms', 'noAlpn']);
  if ((options.maxVersion ?? 'TLSv1.3') !== 'TLSv1.3')
    throw new FieldError([...field, 'maxVersion'], 'HTTP/3 needs TLSv1.3');
  if (options.alpn?.some((name) => name !== ALPN))
    throw new FieldError([...field, 'alpn'], `can only be "${ALPN}" with HTTP/3`);
}

/** The library would pass over a revocation list, and so let in what that revokes. */
export function withoutRevocations(name: string | undefined, field: FieldPath): Need[] {
  const prepare = (secret: Secret): void => {
    if (secret.revocations.length > 0)
      throw new Error('it has a revocation list, which is not supported with HTTP/3');
    if (secret.domains !== null)
      throw new Error('it has trust domains, which are not supported with HTTP/3');
  };
  return name === undefined ? [] : [{ kind: 'secret', name, field, prepare }];
}

/** The library's settings for one side, made anew when a secret changes. */
export class Configs {
  private readonly current: FromSecrets<Config>;

  constructor(
    names: SecretNames,
    private readonly side: 'client' | 'server',
    private readonly verifies: boolean,
  ) {
    this.current = new FromSecrets(names, (material) => this.create(material));
  }

  /** A connection copies them, so they must be used at once. Throws if a secret is missing. */
  get(secrets: Secrets, now: number, { maxStreams, streamWindow }: StreamLimits): Config {
    const config = this.current.get(secrets, now);
    config.setInitialMaxStreamsBidi(this.side === 'server' ? maxStreams : 0);
    config.setInitialMaxStreamDataBidiLocal(streamWindow);
    config.setInitialMaxStreamDataBidiRemote(streamWindow);
    config.setMaxStreamWindow(streamWindow);
    return config;
  }

  private create({ cert, key, ca }: SecureContextOptions): Config {
    const trusted = (ca as string[] | undefined) ?? rootCertificates;
    const config = loadQuiche().Config.withBoringSslCtx(
      this.verifies,
      false,
      this.verifies ? Buffer.from(trusted.join('\n')) : null,
      key ? [Buffer.from(key as string)] : null,
      cert ? [Buffer.from(cert as string)] : null,
    );
    config.setApplicationProtos([ALPN]);
    config.setMaxIdleTimeout(IDLE_TIMEOUT);
    config.setMaxSendUdpPayloadSize(MAX_DATAGRAM);
    config.setInitialMaxData(NO_WINDOW);
    config.setInitialMaxStreamsUni(MAX_ONE_WAY_STREAMS);
    config.setInitialMaxStreamDataUni(ONE_WAY_WINDOW);
    config.setDisableActiveMigration(true);
    return config;
  }
}
