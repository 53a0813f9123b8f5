// How the xDS client proves who it is, and which control plane it believes.
import { X509Certificate } from 'node:crypto';
import {
  createSecureContext,
  type ConnectionOptions,
  type PeerCertificate,
  type SecureContext,
} from 'node:tls';
import grpc from '@grpc/grpc-js';
import { keepAddressesOutOfSni } from '../model/grpc-names.js';
import { readPem, type ControlTls } from '../model/rpc.js';
import { compileAllowedNames, type NameCheck } from '../net/tls/allowed-names.js';
import { lacksRoot } from '../net/tls/anchors.js';
import { compileTerms } from '../net/tls/context.js';
import { describeCertificate } from '../net/tls/identity.js';
import { pemBlocks } from '../net/tls/pem.js';

function revocationsOf(pem: string): string[] {
  const lists = pemBlocks(pem, 'X509 CRL');
  if (lists.length === 0) throw new Error('its crl has no PEM revocation list');
  return lists;
}

function identityCheck(check: NameCheck): grpc.VerifyOptions {
  const checkServerIdentity = (_host: string, { raw }: PeerCertificate): Error | undefined => {
    const peer = new X509Certificate(raw);
    const mismatch = check(peer);
    if (mismatch === null) return undefined;
    return new Error(`the certificate for ${describeCertificate(peer)} is refused: ${mismatch}`);
  };
  return { checkServerIdentity };
}

/** Throws if a file or a setting cannot be used. */
export function connectOptionsOf(
  tls: ControlTls,
): ConnectionOptions & { secureContext: SecureContext } {
  const { allowedNames, crl, ...given } = tls.material?.() ?? {};
  const files = readPem(tls);
  const ca = files.ca?.toString('latin1') ?? given.ca;
  const { cert, key } = files.cert === undefined ? given : files;
  const authorities = pemBlocks(ca, 'CERTIFICATE');
  const secureContext = createSecureContext({
    ...compileTerms(tls.options ?? {}, []),
    ca,
    cert,
    key,
    crl: crl === undefined ? undefined : revocationsOf(crl),
    allowPartialTrustChain: lacksRoot(authorities.map((block) => new X509Certificate(block))),
  });
  const verify = allowedNames && identityCheck(compileAllowedNames(allowedNames, ['allowedNames']));
  return { secureContext, servername: tls.serverName, ...verify };
}

/** Plain text without `tls`. Throws if a file or a setting cannot be used. */
export function controlCredentials(tls: ControlTls | undefined): grpc.ChannelCredentials {
  if (tls === undefined) return grpc.credentials.createInsecure();
  keepAddressesOutOfSni();
  const { secureContext, checkServerIdentity } = connectOptionsOf(tls);
  return grpc.credentials.createFromSecureContext(secureContext, { checkServerIdentity });
}
