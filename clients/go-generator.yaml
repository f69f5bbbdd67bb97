# Settings for openapi-generator. With its defaults, the Go code does not compile.
packageName: telescope
# Enums share words, such as "hit".
enumClassPrefix: true
# Its own helpers already use the name NullableTime.
modelNameMappings:
  Time: YearsOrDate
# A model or product is then told by its `type`, and a job by its `kind`.
useOneOfDiscriminatorLookup: true
