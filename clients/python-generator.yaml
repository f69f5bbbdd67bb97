# Settings for openapi-python-client. Enums become plain strings, such as option="call".
literal_enums: true
