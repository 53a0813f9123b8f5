import usual from '../../../ava.config.js';

export default { ...usual, files: ['test/interop/ratelimit/real-service.js'], timeout: '10m' };
