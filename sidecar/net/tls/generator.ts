// Makes a certificate for each name that a listener has none for, and keeps the most recently used.
import { createPrivateKey } from 'node:crypto';
import type { GeneratedCertificates } from '../../model/generated/types.js';
import { FieldError, type FieldPath, type Need } from '../../model/resource.js';
import { canSign, issueCertificate } from './issuing.js';
import { Secret } from './secret.js';
import type { Secrets } from './secrets.js';

const DAY = 24 * 3_600_000;
const USUAL_CACHE = 1000;
const MAX_CACHE = 100_000;
const HOST = /^(?=.{1,253}$)[\w-]+(\.[\w-]+)*$/;

function checkSigner({ key }: Secret): void {
  if (key === undefined) throw new Error('it has no certificate with its key');
  if (!canSign(createPrivateKey(key))) throw new Error('its key is not ECDSA, RSA or Ed25519');
}

/** `T` is what a listener makes of each certificate. */
export class Generator<T> {
  readonly need: Need;
  private readonly size: number;
  /** The least recently used comes first. */
  private readonly made = new Map<string, { value: T; from: Secret[]; at: number }>();

  constructor({ ca, cacheSize = USUAL_CACHE }: GeneratedCertificates, field: FieldPath) {
    if (ca === undefined) throw new FieldError(['generate', 'ca'], 'is required');
    if (cacheSize > MAX_CACHE)
      throw new FieldError(['generate', 'cacheSize'], `is above ${MAX_CACHE}`);
    this.size = cacheSize;
    const prepare = (secret: Secret): void => (secret.isAwaited ? undefined : checkSigner(secret));
    this.need = { kind: 'secret', name: ca, field: [...field, 'generate', 'ca'], prepare };
  }

  /** The certificate has the key of `model`, as making a key takes long. Undefined if `host` is no host name. */
  get(host: string, model: Secret, secrets: Secrets, make: (own: Secret) => T): T | undefined {
    if (!HOST.test(host)) return undefined;
    const { made } = this;
    const signer = secrets.need(this.need.name);
    const id = `${host} ${model.name}`;
    const now = Date.now();
    let entry = made.get(id);
    made.delete(id);
    if (entry?.from[0] !== signer || entry.from[1] !== model || now - entry.at > DAY)
      entry = { value: make(this.issue(host, model, signer)), from: [signer, model], at: now };
    made.set(id, entry);
    if (made.size > this.size) made.delete(made.keys().next().value as string);
    return entry.value;
  }

  private issue(host: string, model: Secret, signer: Secret): Secret {
    const leaf = issueCertificate({
      commonName: host,
      hosts: [host],
      publicKey: model.chain[0].publicKey,
      from: Date.now() - DAY,
      until: Date.now() + 365 * DAY,
      issuer: signer.chain[0],
      signingKey: createPrivateKey(signer.key as string),
    });
    const certificateChain = [leaf, ...signer.chain].join('');
    return new Secret(model.name, { certificateChain, privateKey: model.key });
  }
}
