// How the xDS client proves who it is, and which control plane it believes.
import { X509Certificate } from 'node:crypto';
import { createSecureContext, type PeerCertificate } from 'node:tls';
import grpc from '@grpc/grpc-js';
import { decodePem, readBytes } from '../base/text.js';
import { keepAddressesOutOfSni } from '../model/grpc-names.js';
import { readPem, type ControlTls } from '../model/rpc.js';
import { compileAllowedNames, type NameCheck } from '../net/tls/allowed-names.js';
import { lacksRoot } from '../net/tls/anchors.js';
import { compileTerms } from '../net/tls/context.js';
import { describeCertificate } from '../net/tls/identity.js';
import { pemBlocks } from '../net/tls/pem.js';

function readRevocations(file: string): string[] {
  const lists = pemBlocks(decodePem(readBytes(file)), 'X509 CRL');
  if (lists.length === 0) throw new Error(`${file} has no PEM revocation list`);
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

/** Plain text without `tls`. Throws if a file or a setting cannot be used. */
export function controlCredentials(tls: ControlTls | undefined): grpc.ChannelCredentials {
  if (tls === undefined) return grpc.credentials.createInsecure();
  keepAddressesOutOfSni();
  const { allowedNames, crl, options = {} } = tls;
  const pem = readPem(tls);
  const authorities = pemBlocks(pem.ca?.toString('latin1'), 'CERTIFICATE');
  const context = createSecureContext({
    ...compileTerms(options, []),
    ...pem,
    crl: crl === undefined ? undefined : readRevocations(crl),
    allowPartialTrustChain: lacksRoot(authorities.map((block) => new X509Certificate(block))),
  });
  const verify = allowedNames && identityCheck(compileAllowedNames(allowedNames, ['allowedNames']));
  return grpc.credentials.createFromSecureContext(context, verify);
}
