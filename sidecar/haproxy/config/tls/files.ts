// Finds the files that TLS options name, and makes a Secret of each. No key is ever copied into one.
import { existsSync, readdirSync, statSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { messageOf } from '../../../base/diagnostics.js';
import { decodePem, MAX_FILE_BYTES, readBytes } from '../../../base/text.js';
import type { Ocsp, Secret } from '../../../model/generated/types.js';
import type { Resource } from '../../../model/resource.js';
import type { Words } from '../../../rules/keyword.js';
import { sourceFieldOf } from '../../../runtime/certificates/sources.js';
import type { GlobalTls } from '../gathered/tls.js';
import { resolvePath } from '../global/paths.js';
import { note, textOf } from '../lines.js';
import type { LineSite, Whole } from '../proxy.js';
import { resourceOf } from '../resource.js';

const SYSTEM_CA = '@system-ca';
/** Where Debian, Red Hat, SUSE, and Alpine or the BSDs keep theirs. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const BUNDLE_ENDING = /\.(rsa|ecdsa)$/;
const NOT_A_CERTIFICATE = /^\.|\.(key|issuer|ocsp|sctl)$/;

/** A name that starts with "@" is a crt-store's, and no path. */
export function under(base: string | undefined, path: string): string {
  return base === undefined || isAbsolute(path) || path.startsWith('@') ? path : join(base, path);
}

export function fileAt(path: string, { whole, place }: LineSite): string {
  return resolvePath(whole.global, path, place);
}

export function readSmallFile(file: string): Buffer {
  const status = statSync(file, { throwIfNoEntry: false });
  if (status === undefined) throw new Error(`there is no file ${file}`);
  if (!status.isFile() || status.size > MAX_FILE_BYTES)
    throw new Error(`${file} is not a file of at most ${MAX_FILE_BYTES} bytes`);
  return readBytes(file);
}

function pemIn(file: string): string {
  const bytes = readSmallFile(file);
  try {
    return decodePem(bytes);
  } catch (error) {
    throw new Error(`${file}: ${messageOf(error)}`, { cause: error });
  }
}

/** One file may serve as both a certificate and an authority, and is then one secret. */
export function addParts(name: string, parts: Secret, { whole, place }: LineSite): string {
  const { secrets } = whole.global.tls;
  const known = secrets.get(name) ?? { value: { name }, place };
  secrets.set(name, { ...known, value: { ...known.value, ...parts } });
  return name;
}

/** Fields that are undefined change nothing. */
export function addOcsp(name: string, fields: Ocsp, site: LineSite): void {
  const given = Object.entries(fields).filter(([, value]) => value !== undefined);
  const known = site.whole.global.tls.secrets.get(name)?.value.ocsp;
  if (given.length > 0) addParts(name, { ocsp: { ...known, ...Object.fromEntries(given) } }, site);
}

/** At runtime no file is read: a name must be that of a secret in force. */
function runningSecret(names: readonly string[], { whole }: LineSite): string | undefined {
  const { running } = whole.global.tls;
  const name = names.find((one) => running?.has(one));
  if (running !== undefined && name === undefined)
    throw new Error(`"${names[0]}" is not loaded; make it with the "new ssl" commands`);
  return name;
}

function systemBundle({ whole }: LineSite): string {
  const file = whole.global.env.SSL_CERT_FILE ?? SYSTEM_BUNDLES.find((one) => existsSync(one));
  if (file === undefined)
    throw new Error(`${SYSTEM_CA} is not found on this system; set SSL_CERT_FILE`);
  return file;
}

/** Takes the value of `ca-file` or `crl-file`, and returns its secret's name. */
export function trustSecret(field: 'caFile' | 'crlFile', words: Words, site: LineSite): string {
  const given = textOf(words.take('the file'));
  const name = under(site.whole.global.tls.caBase, given);
  const running = runningSecret([given, name], site);
  if (running !== undefined) return running;
  const file = field === 'caFile' && name === SYSTEM_CA ? systemBundle(site) : fileAt(name, site);
  if (!existsSync(file)) throw new Error(`there is no file ${file}`);
  return addParts(name, { [field]: file }, site);
}

/** Without `keyPath`, the key is in the certificate's file, or else beside it. One for tokens needs none. */
export function loadCertificate(
  name: string,
  path: string,
  keyPath: string | undefined,
  site: LineSite,
): string {
  const { extraFiles, dropsEnding, secrets } = site.whole.global.tls;
  const certificateFile = fileAt(path, site);
  const hasKey = pemIn(certificateFile).includes('PRIVATE KEY-----');
  const stem = dropsEnding ? certificateFile.replace(/\.crt$/, '') : certificateFile;
  const beside = (kind: string): boolean =>
    extraFiles.includes(kind) && existsSync(`${stem}.${kind}`);
  if (beside('sctl'))
    site.whole.notices.push(note(site.place, `${stem}.sctl is not sent to clients`));
  const found = (kind: string): string | undefined =>
    beside(kind) ? `${stem}.${kind}` : undefined;
  addOcsp(name, { responseFile: found('ocsp'), issuerFile: found('issuer') }, site);
  if (keyPath !== undefined)
    return addParts(name, { certificateFile, privateKeyFile: fileAt(keyPath, site) }, site);
  if (!hasKey && !beside('key') && secrets.get(name)?.value.jwt === 'on')
    return addParts(name, { certificateFile }, site);
  if (!hasKey && !beside('key'))
    throw new Error(`there is no private key in ${certificateFile}, nor in ${stem}.key`);
  const privateKeyFile = hasKey ? undefined : `${stem}.key`;
  return addParts(name, { certificateFile, privateKeyFile }, site);
}

export function hasCertificate(secret: Secret | undefined): boolean {
  if (secret === undefined) return false;
  return (
    (secret.certificateFile ?? secret.certificateChain) !== undefined ||
    sourceFieldOf(secret) !== undefined
  );
}

/** The secret of one certificate: one that is loaded already, or a file under `crt-base`. */
export function certificateSecret(given: string, site: LineSite, key?: string): string {
  const { secrets, crtBase, keyBase } = site.whole.global.tls;
  // A store with no name is also known as "@".
  const bare = given.replace(/^@\//, '');
  const names = [given, under(crtBase, given), bare, under(crtBase, bare)];
  const known =
    runningSecret(names, site) ?? names.find((name) => hasCertificate(secrets.get(name)?.value));
  if (known !== undefined) return known;
  if (given.startsWith('@')) throw new Error(`no crt-store has loaded "${given}"`);
  return loadCertificate(names[1], names[1], key && under(keyBase, key), site);
}

/** As `certificateSecret`, but a name that is no file may be the stem of an RSA and an ECDSA one. */
export function bundleSecrets(given: string, site: LineSite, key?: string): string[] {
  const { secrets, crtBase, extraFiles } = site.whole.global.tls;
  const exists = (name: string): boolean =>
    secrets.has(name) || existsSync(fileAt(under(crtBase, name), site));
  const members =
    exists(given) || !extraFiles.includes('bundle')
      ? []
      : [`${given}.ecdsa`, `${given}.rsa`].filter(exists);
  return (members.length > 0 ? members : [given]).map((name) => certificateSecret(name, site, key));
}

/** The secrets of a folder's files, in the order of their names; null if it is no folder. */
export function folderSecrets(given: string, site: LineSite): string[] | null {
  const folder = fileAt(under(site.whole.global.tls.crtBase, given), site);
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory()) return null;
  return readdirSync(folder)
    .filter((name) => !NOT_A_CERTIFICATE.test(name) && statSync(join(folder, name)).isFile())
    .sort()
    .map((name) => certificateSecret(join(given, name), site));
}

export function inOneBundle(a: string, b: string): boolean {
  return a.replace(BUNDLE_ENDING, '') === b.replace(BUNDLE_ENDING, '');
}

/** A certificate's own options, over the global ones. */
function ocspOf(secret: Secret, { ocsp: usual, ocspDisabled }: GlobalTls): Ocsp | undefined {
  if (!hasCertificate(secret)) return undefined;
  const all = { ...usual, ...secret.ocsp };
  if (all.update && !ocspDisabled) return all;
  const { responseFile, issuerFile } = all;
  return (responseFile ?? issuerFile) === undefined ? undefined : { responseFile, issuerFile };
}

/** What the global keywords say of every certificate. */
export function certificateDefaults({ issuersFolder, omitsRoot }: GlobalTls): Secret {
  return { issuersFile: issuersFolder, omitRoot: omitsRoot, jwt: 'named' };
}

export function secretsOf({ global }: Whole): Resource[] {
  return [...global.tls.secrets.values()].map(({ value, place }) =>
    resourceOf('secret', place, {
      ...(hasCertificate(value) && certificateDefaults(global.tls)),
      ...value,
      ocsp: ocspOf(value, global.tls),
    }),
  );
}
