// A list of users, and the check of their passwords.
import type * as spec from '../model/generated/types.js';

export class UserList {
  constructor(readonly spec: spec.UserList) {}
}
